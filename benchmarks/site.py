"""Many simulated TCP readers, each sending 100 tags ten times a second, with acknowledgements."""

import asyncio
import contextlib
import itertools
import json
import sys
import time

from benchmarks.feed import notification_body
from nur_async.drivers.nur.wire import frame, inventory, system
from nur_async.sim import NurSimulator, serve_tcp
from nur_async.sim.nur.host import ReceivedRequest

TAGS, PERIOD = 100, 0.1
_FIRST_FREQUENCY = slice(12, 16)


def clock_us() -> int:
    return time.monotonic_ns() // 1000 % 2**32


class _Prebuilt(NurSimulator):
    """Sends ready-made reports. Its first tag's frequency is the time of sending."""

    _is_reporting = False

    def _take(self, requests: list[ReceivedRequest]) -> None:
        # The simulator's own rounds would cost more than the driver that is being measured.
        for request in requests:
            if request.code == inventory.STOP_STREAM.code:
                self._is_reporting = len(request.body) > 1  # the same code with arguments starts
                self._write(frame.encode_frame(bytes([request.code, 0])))
            else:
                self._is_reporting &= request.code != system.STOP_ALL.code
                super()._take([request])

    async def report(self, number: int, readers: int) -> None:
        body = bytearray(notification_body(number * TAGS, TAGS))
        due = time.monotonic() + PERIOD * number / readers
        for sequence in itertools.cycle(range(frame.SEQUENCE_COUNT)):
            due += PERIOD
            await asyncio.sleep(due - time.monotonic())
            if self._is_reporting:
                body[_FIRST_FREQUENCY] = clock_us().to_bytes(4, "little")
                flags = frame.NOTIFICATION | frame.WANTS_ACK | sequence << frame.SEQUENCE_SHIFT
                self.reads_reported += TAGS
                self._write(frame.encode_frame(bytes(body), flags))


async def main(readers: int) -> None:
    """Prints the URLs; then, after a line on stdin, how many reads were sent."""
    simulators = [_Prebuilt(0) for _ in range(readers)]
    tasks = [asyncio.create_task(one.report(n, readers)) for n, one in enumerate(simulators)]
    async with contextlib.AsyncExitStack() as stack:
        print(*[await stack.enter_async_context(serve_tcp(one)) for one in simulators], flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        for task in tasks:
            task.cancel()
        print(sum(one.reads_reported for one in simulators), flush=True)


if __name__ == "__main__":
    asyncio.run(main(**json.loads(sys.argv[1])))
