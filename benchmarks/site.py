"""Many simulated TCP readers, each sending 100 tags ten times a second, with acknowledgements."""

import asyncio
import contextlib
import json
import sys
import time
from collections.abc import Callable

from benchmarks.feed import notification_body
from nur_async.sim import NurSimulator, serve_tcp

TAGS = 100
_FIRST_FREQUENCY = slice(12, 16)


def clock_us() -> int:
    return time.monotonic_ns() // 1000 % 2**32


class _Prebuilt(NurSimulator):
    """Its first tag's frequency is the time of sending."""

    def __init__(self, number: int) -> None:
        super().__init__(0, interval=0.1)
        self._body = bytearray(notification_body(number * TAGS, TAGS))

    def _every(self, name: str, period: Callable[[], float], callback: Callable[[], None]) -> None:
        super()._every(name, period, self._report)

    def _report(self) -> None:
        self._body[_FIRST_FREQUENCY] = clock_us().to_bytes(4, "little")
        self.reads_reported += TAGS
        self._queue(bytes(self._body), 0)


async def main(readers: int) -> None:
    """Prints the URLs; then, after a line on stdin, how many reads were sent."""
    simulators = [_Prebuilt(number) for number in range(readers)]
    async with contextlib.AsyncExitStack() as stack:
        print(*[await stack.enter_async_context(serve_tcp(one)) for one in simulators], flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        print(sum(one.reads_reported for one in simulators), flush=True)


if __name__ == "__main__":
    asyncio.run(main(**json.loads(sys.argv[1])))
