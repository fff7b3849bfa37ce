"""Running a command's coroutine so that every way of ending it stops the radio."""

import asyncio
import contextlib
import os
import signal
import socket
import stat
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from typing import Any, TypeVar

import typer

from nur_async._tasks import cancel_and_wait
from nur_async._text import printable

T = TypeVar("T")

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_afterwards: list[Callable[[], None]] = []


def tell(message: str) -> None:
    """Write one line to stderr, if that is still open."""
    with contextlib.suppress(OSError):
        print(f"nur: {printable(message)}", file=sys.stderr, flush=True)


def drop_output() -> None:
    """Discard stdout once its pipe is closed, or Python would complain again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def afterwards(job: Callable[[], None]) -> None:
    """Leave slow or blocking work until `run` has stopped the radio and closed the reader."""
    _afterwards.append(job)


@contextlib.contextmanager
def _catching_signals(handle: Callable[[int], None], despite_nohup: bool) -> Iterator[None]:
    """Call `handle` in the running loop. asyncio's own way does not exist on Windows."""
    loop = asyncio.get_running_loop()

    def caught(number: int, _: object) -> None:
        loop.call_soon_threadsafe(handle, number)

    with contextlib.ExitStack() as stack:
        # Python runs a handler only once the loop's `select` returns, which this makes it do.
        waking, woken = map(stack.enter_context, socket.socketpair())
        waking.setblocking(False)
        loop.add_reader(woken, woken.recv, 1024)
        stack.callback(loop.remove_reader, woken)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(waking.fileno()))
        for number in _SIGNALS:
            is_nohup = number.name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN
            if despite_nohup or not is_nohup:
                stack.callback(signal.signal, number, signal.signal(number, caught))
        yield


def run(
    work: Coroutine[Any, Any, T],
    *,
    endless: bool = False,
    on_signal: Callable[[], None] | None = None,
    on_hangup: Callable[[], None] | None = None,
    caught: list[int] | None = None,
) -> T:
    """Run `work` until it ends, a signal comes, or the pipe on stdout closes.

    For an `endless` command those are the usual ways to end, so they exit with 0. With
    `on_hangup`, SIGHUP calls that and ends nothing. The signal that ends it is added to `caught`.
    """
    caught = [] if caught is None else caught

    async def main() -> T:
        task = asyncio.current_task()
        assert task

        def interrupted(number: int) -> None:
            if on_hangup and signal.Signals(number).name == "SIGHUP":
                on_hangup()
            elif not caught:  # closing takes bounded time, so a second signal changes nothing
                caught.append(number)
                (on_signal or task.cancel)()

        with _catching_signals(interrupted, despite_nohup=on_hangup is not None):
            return await work

    try:
        # Windows' usual loop cannot watch sockets in the way that the MQTT client needs.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(main())
    except (asyncio.CancelledError, KeyboardInterrupt):
        raise typer.Exit(0 if endless else 128 + (caught or [signal.SIGINT])[0]) from None
    except BrokenPipeError:
        drop_output()
        raise typer.Exit(0) from None
    finally:
        while _afterwards:
            _afterwards.pop()()


def end_with_pipe() -> None:
    """Cancel this task when stdout's reader leaves, even if there is nothing to write."""
    loop, task, out = asyncio.get_running_loop(), asyncio.current_task(), sys.stdout.fileno()
    assert task

    def closed() -> None:
        loop.remove_reader(out)
        task.cancel()

    # Only Linux reports a pipe's writing end as readable exactly when the other end has closed.
    if sys.platform == "linux" and stat.S_ISFIFO(os.fstat(out).st_mode):
        import fcntl

        if fcntl.fcntl(out, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY:
            loop.add_reader(out, closed)


@contextlib.asynccontextmanager
async def after(duration: float | None, stop: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Call `stop` once the block has run for `duration` seconds."""

    async def timer() -> None:
        if duration is not None:
            await asyncio.sleep(duration)
            await stop()

    task = asyncio.create_task(timer())
    try:
        yield
    finally:
        await cancel_and_wait(task)
