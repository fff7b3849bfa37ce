"""Single key presses from the terminal, while a live display is on it."""

import contextlib
import os
import re
import select
import sys
from collections.abc import Callable, Iterator
from typing import Any

_KEY = re.compile(r"\x1b[\[O][0-9;]*.|.", re.DOTALL)
_ESCAPES = {
    "A": "up",
    "B": "down",
    "5~": "page up",
    "6~": "page down",
    **dict.fromkeys(("H", "1~", "7~"), "home"),
    **dict.fromkeys(("F", "4~", "8~"), "end"),
}
_WINDOWS_PREFIXES = ("\0", "\xe0")
_WINDOWS_CODES = {"H": "up", "P": "down", "I": "page up", "Q": "page down", "G": "home", "O": "end"}
_LOCAL_MODES, _CONTROL_CHARACTERS = 3, 6  # places in the list of `termios.tcgetattr`


def key_names(typed: str) -> list[str]:
    """Split what a terminal sent into characters and names such as "page up"."""
    return [_ESCAPES.get(key[2:], key) for key in _KEY.findall(typed)]


if sys.platform == "win32":
    import msvcrt

    def _pressed() -> list[str]:
        keys = []
        while msvcrt.kbhit():
            key = msvcrt.getwch()
            keys.append(
                _WINDOWS_CODES.get(msvcrt.getwch(), "") if key in _WINDOWS_PREFIXES else key
            )
        return keys

    @contextlib.contextmanager
    def keyboard() -> Iterator[Callable[[], list[str]]]:
        """Yield a function for the keys pressed since its last call. Nothing typed is echoed."""
        yield _pressed

else:
    import termios

    class _Terminal:
        def __init__(self, descriptor: int) -> None:
            self._descriptor = descriptor
            self._usual: list[Any] | None = None

        def pressed(self) -> list[str]:
            with contextlib.suppress(OSError, termios.error):  # the terminal may be gone
                if self._in_foreground():
                    self._take_single_keys()
                    if select.select([self._descriptor], [], [], 0)[0]:
                        return key_names(os.read(self._descriptor, 1024).decode(errors="ignore"))
            return []

        def release(self) -> None:
            with contextlib.suppress(termios.error):
                if self._usual and self._in_foreground():
                    termios.tcsetattr(self._descriptor, termios.TCSANOW, self._usual)
            os.close(self._descriptor)

        def _in_foreground(self) -> bool:
            """Return whether this job is in the foreground.

            A background job that touched the terminal would be stopped, with its radio on.
            """
            try:
                return os.tcgetpgrp(self._descriptor) == os.getpgrp()
            except OSError:  # it is not this session's terminal, so there are no jobs
                return True

        def _take_single_keys(self) -> None:
            """Turn off echo and line editing, also after the shell reset them on Ctrl-Z."""
            modes = termios.tcgetattr(self._descriptor)
            if modes[_LOCAL_MODES] & (by_line := termios.ECHO | termios.ICANON):
                self._usual = self._usual or termios.tcgetattr(self._descriptor)
                modes[_LOCAL_MODES] &= ~by_line
                modes[_CONTROL_CHARACTERS][termios.VMIN] = 0
                modes[_CONTROL_CHARACTERS][termios.VTIME] = 0
                termios.tcsetattr(self._descriptor, termios.TCSANOW, modes)

    @contextlib.contextmanager
    def keyboard() -> Iterator[Callable[[], list[str]]]:
        """Yield a function for the keys pressed since its last call. Nothing typed is echoed."""
        try:
            terminal = _Terminal(os.open(os.ttyname(sys.stdout.fileno()), os.O_RDWR | os.O_NOCTTY))
        except OSError:  # as after `su`; the terminal is still open as stdout
            terminal = _Terminal(os.dup(sys.stdout.fileno()))
        try:
            yield terminal.pressed
        finally:
            terminal.release()
