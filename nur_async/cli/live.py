"""Keeping a picture on the terminal up to date, and the picture of one tag's signal."""

import asyncio
import contextlib
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nur_async._tasks import cancel_and_wait
from nur_async._text import printable
from nur_async.cli.keys import keyboard
from nur_async.cli.output import as_text, console, emit, write
from nur_async.cli.running import afterwards
from nur_async.gen2 import TagRead
from nur_async.services.gs1 import decode_epc

REFRESH_SECONDS = 0.2
_KEY_POLLS_A_REFRESH = 5
_PIPE_REFRESH_SECONDS = 1.0
_WEAKEST_DBM, _STRONGEST_DBM = -80, -30

Render = Callable[[int | None], RenderableType]
"""A function that draws into so many lines, or the whole picture for `None`."""


@contextlib.contextmanager
def _cursor_while_suspended(screen: Console) -> Iterator[None]:
    """Show the cursor after Ctrl-Z. A live picture hides it, and the shell would leave it so."""
    if sys.platform == "win32":
        yield
        return
    loop = asyncio.get_running_loop()

    def suspend() -> None:
        screen.show_cursor(True)
        ours = signal.signal(signal.SIGTSTP, usual)
        signal.raise_signal(signal.SIGTSTP)  # returns after `fg`
        signal.signal(signal.SIGTSTP, ours)
        screen.show_cursor(ours is usual)  # if so, the picture has ended meanwhile

    usual = signal.signal(signal.SIGTSTP, lambda *_: loop.call_soon_threadsafe(suspend))
    try:
        yield
    finally:
        signal.signal(signal.SIGTSTP, usual)


@contextlib.asynccontextmanager
async def live(
    render: Render, press: Callable[[str], None] = lambda key: None, *, repeat: bool = False
) -> AsyncIterator[None]:
    """Redraw while the block runs. The whole picture follows once the reader is closed.

    `press` gets each key but `q`, which cancels the command. Where the output cannot be redrawn
    there is only the last picture, unless `repeat` asks for one each second.
    """
    screen, command = console(), asyncio.current_task()
    assert command

    async def redraw() -> None:
        with (
            keyboard() as pressed,
            Live(console=screen, auto_refresh=False, transient=True) as on,
            _cursor_while_suspended(screen),
        ):
            while True:
                on.update(render(screen.height - 1), refresh=True)
                for _ in range(_KEY_POLLS_A_REFRESH):
                    keys = pressed()
                    if "q" in keys and not command.cancelling():
                        command.cancel()
                    for key in keys:
                        press(key)
                    await asyncio.sleep(0 if keys else REFRESH_SECONDS / _KEY_POLLS_A_REFRESH)

    async def print_again() -> None:
        try:
            while repeat:
                await asyncio.sleep(_PIPE_REFRESH_SECONDS)
                await emit(as_text(render(None)) + "\n")
        except BrokenPipeError:
            if not command.cancelling():
                command.cancel()

    def leave_picture() -> None:
        with contextlib.suppress(OSError):  # the terminal or the pipe may be gone
            write(as_text(render(None)))

    afterwards(leave_picture)
    task = asyncio.create_task(redraw() if screen.is_interactive else print_again())
    try:
        yield
    finally:
        await cancel_and_wait(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, OSError):
            raise error


def gs1_text(tag: TagRead | bytes, pc: int | None = None) -> str:
    """Return a short GS1 meaning of an EPC, for a table's cell."""
    if not (found := decode_epc(tag, pc=pc)):
        return "not GS1"
    if found.gtin:
        return printable(f"{found.gtin} {found.serial}")
    if found.sscc:
        return f"SSCC {found.sscc}"
    if found.uri.startswith("urn:"):
        return printable(found.uri.removeprefix("urn:epc:id:"))
    return printable(found.element_string or "")


class SignalBar:
    """The picture of `nur locate`: one tag's latest signal strength."""

    def __init__(self, name: str) -> None:
        self._name = printable(name)
        self._last: TagRead | None = None

    def add(self, tags: Iterable[TagRead]) -> None:
        for tag in tags:
            self._last = tag

    def press(self, key: str) -> None:
        """Ignore the key, since there is nothing to sort or scroll."""

    def render(self, height: int | None) -> RenderableType:
        tag = self._last
        rssi = tag.rssi if tag and time.time() - tag.received_at < 1 else None
        level = 0 if rssi is None else max(rssi - _WEAKEST_DBM, 1)
        line = Table.grid(padding=(0, 1))
        bar = ProgressBar(_STRONGEST_DBM - _WEAKEST_DBM, level, width=36, complete_style="green")
        line.add_row(Text(self._name), bar, "not seen" if rssi is None else f"{rssi} dBm")
        return line
