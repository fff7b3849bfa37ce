"""Many simulated TCP readers that send ready-made reports at a steady rate, asking for ACKs.

They wait for no ACK, so a host that falls behind gets no relief. Each report's last tag is
replaced by a new one every few seconds, whose EPC holds the time at which it was first sent.
"""

import asyncio
import json
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from benchmarks.feed import notification_body
from nur_async import Stats
from nur_async.drivers.nur.wire import frame, inventory, system
from nur_async.sim import NurSimulator

NEW_TAG_EVERY = 5.0
_NEW = b"\xe2\xff"
_ACK = frame.encode_frame(system.ACK().body)
_TICK = 0.005


def sent_at(epc: bytes) -> float | None:
    """Return the `time.monotonic()` of a new tag's first report, or `None` for a tag that stays."""
    return int.from_bytes(epc[4:]) / 1e9 if epc.startswith(_NEW) else None


class _Replies(dict[bytes, bytes]):
    """A simulator's reply to each request. Asking it anew would cost more than the driver does."""

    def __init__(self) -> None:
        self._connector = NurSimulator(0, asks_for_acks=False).connector
        self._connector.attach(self)
        stream = inventory.STOP_STREAM.code
        self[bytes([stream])] = self[bytes([stream, 0])] = frame.encode_frame(bytes([stream, 0]))
        self._asked: deque[tuple[bytes, Callable[[bytes], None]]] = deque()

    def answer(self, request: bytes, write: Callable[[bytes], None]) -> None:
        if request in self and not self._asked:
            write(self[request])
        else:
            self._asked.append((request, write))
            if len(self._asked) == 1:
                self._connector.feed(self, frame.encode_frame(request))

    def write(self, reply: bytes) -> None:
        request = self._asked[0][0]
        self[request] = reply
        while self._asked and self._asked[0][0] in self:
            request, write = self._asked.popleft()
            write(self[request])
        if self._asked:
            self._connector.feed(self, frame.encode_frame(self._asked[0][0]))

    def abort(self) -> None:
        pass


class _Reader(asyncio.Protocol):
    def __init__(self, number: int, tags: int, replies: _Replies) -> None:
        self._replies = replies
        self._number, self._tags = number, tags
        self._body = notification_body(number * tags, tags)
        self._frames: list[bytes] = []
        self._is_reporting = False
        self._reports = self._renew_at = 0
        self.reads = 0

    def connection_made(self, transport: Any) -> None:
        self.write = transport.write
        self._framer = frame.Framer(Stats())

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_reporting = False

    def data_received(self, data: bytes) -> None:
        for request in self._framer.feed(data.replace(_ACK, b"")) if data != _ACK else ():
            if request.code == inventory.STOP_STREAM.code:
                self._is_reporting = len(request.body) > 1  # the same code with arguments starts
            self._is_reporting &= request.code != system.STOP_ALL.code
            self._replies.answer(request.body, self.write)

    def report(self, rate: float) -> None:
        if not self._is_reporting:
            return
        if self._reports >= self._renew_at:
            each = round(NEW_TAG_EVERY * rate)
            self._renew_at += each if self._frames else 1 + self._number % each
            epc = _NEW + self._number.to_bytes(2) + time.monotonic_ns().to_bytes(8)
            flags, body = frame.NOTIFICATION | frame.WANTS_ACK, self._body[: -len(epc)] + epc
            self._frames = [
                frame.encode_frame(body, flags | sequence << frame.SEQUENCE_SHIFT)
                for sequence in range(frame.SEQUENCE_COUNT)
            ]
        self.write(self._frames[self._reports % frame.SEQUENCE_COUNT])
        self._reports += 1
        self.reads += self._tags


async def _report_in_turn(readers: list[_Reader], rate: float) -> None:
    began, sent = time.monotonic(), 0
    while True:
        await asyncio.sleep(_TICK)
        due = int((time.monotonic() - began) * rate * len(readers))
        sent = max(sent, due - len(readers))
        for turn in range(sent, due):
            readers[turn % len(readers)].report(rate)
        sent = due


async def main(readers: int, tags: int, rate: float) -> None:
    """Print the URLs, and then for each line on stdin how many reads have been sent."""
    loop, replies = asyncio.get_running_loop(), _Replies()
    site = [_Reader(number, tags, replies) for number in range(readers)]
    servers = [await loop.create_server(lambda one=one: one, "127.0.0.1") for one in site]
    print(*(f"tcp://127.0.0.1:{one.sockets[0].getsockname()[1]}" for one in servers), flush=True)
    reporting = asyncio.create_task(_report_in_turn(site, rate))
    while await asyncio.to_thread(sys.stdin.readline):
        print(sum(one.reads for one in site), flush=True)
    reporting.cancel()


if __name__ == "__main__":
    asyncio.run(main(**json.loads(sys.argv[1])))
