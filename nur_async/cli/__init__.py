"""The `nur` command. Data goes to stdout and messages to stderr."""

import sys


def main() -> None:
    try:
        from nur_async.cli.app import run_app

        run_app()
    except KeyboardInterrupt:  # before the event loop takes over signals, or at a prompt
        sys.exit(130)
