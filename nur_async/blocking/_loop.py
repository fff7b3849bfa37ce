"""The one event loop behind every blocking object, on a thread that starts at the first call."""

import asyncio
import atexit
import contextlib
import os
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeVar

import anyio
from anyio.from_thread import BlockingPortal

from nur_async._tasks import cancel_and_wait

T = TypeVar("T")

CLEAN_UP_SECONDS = 10.0
"""The longest wait for an interrupted call to unwind, and for readers to close at exit."""
_SIGNAL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait for a lock


class _Executor(ThreadPoolExecutor):
    """Goes on working after the main thread has ended, as the application's own threads may."""

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        with contextlib.suppress(RuntimeError):
            return super().submit(function, *args, **kwargs)
        future: Future[T] = Future()

        def work() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*args, **kwargs))
                except Exception as error:
                    future.set_exception(error)

        try:
            threading.Thread(target=work, daemon=True).start()
        except RuntimeError:  # some versions of Python start no thread while they exit
            work()
        return future


class _Call(Generic[T]):
    """One piece of work on the loop. Nothing that it raises reaches the loop itself."""

    def __init__(self, work: Callable[[], Awaitable[T]]) -> None:
        self._work = work
        self._task: asyncio.Task[Any] | None = None
        self._abandoned = False

    async def run(self) -> Future[T]:
        outcome: Future[T] = Future()
        if not self._abandoned:
            self._task = asyncio.current_task()
            try:
                outcome.set_result(await self._work())
            except BaseException as error:
                if not self._abandoned:
                    outcome.set_exception(error)
            finally:
                self._task = None
        return outcome

    async def abandon(self) -> None:
        self._abandoned = True
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=CLEAN_UP_SECONDS)


class Block:
    """An `async with` block, held open by one task so that it ends in the task where it began."""

    def __init__(self, manager: AbstractAsyncContextManager[Any]) -> None:
        self._manager = manager
        self._task: asyncio.Task[bool | None] | None = None
        self._leaving = asyncio.Event()
        self._cause: BaseException | None = None
        self._process = os.getpid()

    @property
    def is_inherited(self) -> bool:
        """Whether this process was forked inside the block, which only its parent can leave."""
        return self._process != os.getpid()

    async def enter(self) -> Any:
        entered: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        task = self._task = asyncio.create_task(self._hold(entered))
        background.blocks.append(self)
        task.add_done_callback(lambda _: background.blocks.remove(self))
        try:
            await asyncio.wait([entered, task], return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            await cancel_and_wait(task)
            raise
        return entered.result() if entered.done() else task.result()

    async def leave(self, cause: BaseException | None = None) -> bool | None:
        """Leave the block. Cancelling this ends the wait, but not the leaving."""
        if not self._task:
            return None
        self.begin_leaving(cause)
        await asyncio.wait([self._task])
        return None if self._task.cancelled() else self._task.result()

    def begin_leaving(self, cause: BaseException | None) -> None:
        # To async code, Ctrl-C is a cancellation. Raised as itself, it would end the loop.
        is_ordinary = cause is None or isinstance(cause, Exception)
        self._cause = cause if is_ordinary else asyncio.CancelledError()
        self._leaving.set()

    async def _hold(self, entered: asyncio.Future[Any]) -> bool | None:
        entered.set_result(await self._manager.__aenter__())
        try:
            await self._leaving.wait()
        except asyncio.CancelledError as cancelled:
            self._cause = cancelled
        cause, self._cause = self._cause, None
        if cause is None:
            return await self._manager.__aexit__(None, None, None)
        return await self._manager.__aexit__(type(cause), cause, cause.__traceback__)


class Background:
    def __init__(self) -> None:
        self._inherited: list[object] = []
        self._begin_anew()

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Wait for `work` on the loop. An interruption cancels it, and waits for that."""
        self.require_running()
        portal, call = self._started(), _Call(work)
        if self.is_this_thread():
            raise RuntimeError(
                "a blocking call cannot be made on the readers' event loop thread, as from `run` "
                "or a callback; call it directly from your own code"
            )
        try:
            outcome = _wait_for(portal.start_task_soon(call.run))
        except BaseException:
            _wait_for(portal.start_task_soon(call.abandon))
            raise
        return outcome.result()

    def has_ended(self) -> bool:
        # The last objects are freed after `close_everything`, when no other thread can run.
        return sys.is_finalizing()

    def require_running(self) -> None:
        if self.has_ended():
            raise RuntimeError("the program is ending, and its readers are already closed")

    def is_this_thread(self) -> bool:
        return threading.current_thread() is self._thread

    def close_everything(self) -> None:
        """Turn off each radio that a program forgot to close, or left to a daemon thread."""
        if self._portal and (self.blocks or self.readers):
            self.run(self._close_everything)

    def forget_the_parent(self) -> None:
        """Start afresh in a forked child, which has no thread and must close no reader."""
        self._inherited.append((self._portal, self.blocks, list(self.readers)))
        self._begin_anew()

    def _begin_anew(self) -> None:
        self._starting = threading.Lock()
        self._portal: BlockingPortal | None = None
        self._thread: threading.Thread | None = None
        self.blocks: list[Block] = []
        self.readers: weakref.WeakSet[Any] = weakref.WeakSet()

    def _started(self) -> BlockingPortal:
        if self._portal:
            return self._portal
        with self._starting:
            if not self._portal:
                # Not start_blocking_portal: never left, it would wait for its thread at exit.
                ready: Future[BlockingPortal] = Future()
                self._thread = threading.Thread(
                    target=_serve, args=[ready], name="nur_async loop", daemon=True
                )
                self._thread.start()
                self._portal = ready.result()
            return self._portal

    async def _close_everything(self) -> None:
        closing = [block.leave() for block in self.blocks]
        closing += [reader.close() for reader in self.readers]
        everything = asyncio.gather(*closing, return_exceptions=True)
        await asyncio.wait([everything], timeout=CLEAN_UP_SECONDS)


def _serve(ready: Future[BlockingPortal]) -> None:
    async def serve() -> None:
        asyncio.get_running_loop().set_default_executor(_Executor())
        async with BlockingPortal() as portal:
            ready.set_result(portal)
            await portal.sleep_until_stopped()

    try:
        anyio.run(serve)
    except Exception as error:  # such as having no descriptor left for a loop
        ready.set_exception(error)


def _wait_for(future: Future[T]) -> T:
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(_SIGNAL_SECONDS)
    return future.result()


background = Background()
atexit.register(background.close_everything)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=background.forget_the_parent)
