"""The `nur` command. Data goes to stdout and messages to stderr."""

import io
import sys


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    if sys.platform == "win32":
        _write_utf8()
    try:
        from nur_async.cli.app import run_app

        run_app()
    except KeyboardInterrupt:  # before the event loop takes over signals, or at a prompt
        sys.exit(130)


def _write_utf8() -> None:
    """In a pipe or a file, Python would write messages in a code page beside data in UTF-8."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
