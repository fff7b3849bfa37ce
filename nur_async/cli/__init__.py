"""The `nur` command. Data goes to stdout and messages to stderr."""

import atexit
import gc
import io
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    if sys.platform == "win32":
        _write_utf8()
    # Nearly all that start-up makes is there to stay. Looking for garbage in it, on the way and
    # at exit, would take a fifth of a short command's time.
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        from nur_async.cli.app import run_app

        run_app()
    except KeyboardInterrupt:  # before the event loop takes over signals, or at a prompt
        sys.exit(130)
    finally:
        gc.set_threshold(*usual)


def _write_utf8() -> None:
    """Write messages in UTF-8 like the data. In a pipe or a file, Python would use a code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
