"""An event loop whose clock moves only while nothing else happens."""

import asyncio
import functools
import math
import select
import selectors
import time

DEADLOCK_SECONDS = 30


def without_stacks(loop):
    """Keep futures, tasks and callbacks from noting their stacks in debug mode, which is slow.

    The loop's own checks, such as for a call from the wrong thread, do not ask `get_debug`.
    """
    loop.get_debug = lambda: False
    return loop


class _Selector(selectors.DefaultSelector):
    def __init__(self, speed, now):
        super().__init__()
        self.speed, self.now, self.threads = speed, now, 0

    def select(self, timeout=None):
        if timeout is None:
            ready = super().select(DEADLOCK_SECONDS)
            assert ready, "every task waits, and no timer is set"
            return ready
        speed = 1 if self.threads else self.speed
        began = time.monotonic()
        ready = super().select(timeout / speed if timeout / speed > 1e-5 else 0)
        if not ready and timeout and speed < math.inf:
            ready = self._late_arrivals()
        if not ready:
            self.now += timeout
        elif speed < math.inf:
            self.now += min(timeout, (time.monotonic() - began) * speed)
        return ready

    def _late_arrivals(self):
        """A kernel thread carries a pty's bytes, and on a busy machine it can be 100 ms late.

        That would be 4 s on this clock. Unlike epoll, `select` waits for the thread to finish.
        """
        keys = self.get_map().values()
        readers = [key.fd for key in keys if key.events & selectors.EVENT_READ]
        readable, _, _ = select.select(readers, [], [], 0)
        return [(key, selectors.EVENT_READ) for key in keys if key.fd in readable]


class VirtualLoop(asyncio.SelectorEventLoop):
    """Idle time passes `speed` times as fast, except while a worker thread is busy."""

    def __init__(self, speed=math.inf, start=1000.0):
        self._clock = _Selector(speed, start)
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def skip_idle_time(self):
        """From now on, for a test that finds only at its start that it has no socket or pty."""
        self._clock.speed = math.inf

    def use_real_time(self):
        """From now on, for a test that finds only at its start that it has another process."""
        offset = self._clock.now - time.monotonic()
        self.time = lambda: time.monotonic() + offset
        self._clock.select = functools.partial(selectors.DefaultSelector.select, self._clock)

    async def shutdown_default_executor(self, *timeout):
        self._clock.speed = 1  # it waits for a thread of its own
        await super().shutdown_default_executor(*timeout)

    def run_in_executor(self, executor, func, *args):
        return self.wait_for_thread(super().run_in_executor(executor, func, *args))

    def wait_for_thread(self, future):
        """Let idle time pass at its real speed until `future` is done, and return that."""

        def done(_):
            self._clock.threads -= 1

        self._clock.threads += 1
        future.add_done_callback(done)
        return future


def now():
    return asyncio.get_running_loop().time()


async def until(condition, within=60.0):
    deadline = now() + within
    while not condition():
        assert now() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)


async def take(items, count=1, within=60.0):
    async with asyncio.timeout(within):
        return [await anext(items) for _ in range(count)]
