"""A host that talks to a simulator frame by frame, with none of the driver's code."""

import asyncio
from typing import NamedTuple

from tests.support.clock import now
from tests.support.rigs import frame

ACK = frame("02")


class Heard(NamedTuple):
    at: float
    flags: int
    body: bytes

    @property
    def is_reply(self):
        return not self.flags & 1

    @property
    def wants_ack(self):
        return bool(self.flags & 4)

    @property
    def epcs(self):
        """Those of a report without read data."""
        found, at = [], 7
        while at < len(self.body):
            found.append(self.body[at + 13 : at + 1 + self.body[at]])
            at += 1 + self.body[at]
        return found


class WireHost:
    def __init__(self, simulator, acknowledge=True):
        self.simulator, self.acknowledge = simulator, acknowledge
        self.heard, self._held, self._news = [], b"", asyncio.Event()
        simulator.connector.attach(self)

    def write(self, data):
        self._held += data
        while len(self._held) >= (end := 6 + int.from_bytes(self._held[1:3], "little")):
            whole, self._held = self._held[:end], self._held[end:]
            heard = Heard(now(), int.from_bytes(whole[3:5], "little"), whole[6:-2])
            self.heard.append(heard)
            self._news.set()
            if heard.wants_ack and self.acknowledge:
                asyncio.get_running_loop().call_soon(self.send_bytes, ACK)

    def abort(self):
        pass

    def send_bytes(self, data):
        self.simulator.connector.feed(self, data)

    def send(self, *bodies):
        """All in one write."""
        self.send_bytes(b"".join(map(frame, bodies)))

    async def listen(self, seconds):
        """What came since the last call, and in this time."""
        await asyncio.sleep(seconds)
        heard, self.heard = self.heard, []
        return heard

    async def next(self, wanted=lambda heard: True, within=90):
        async with asyncio.timeout(within):
            while not (found := [heard for heard in self.heard if wanted(heard)]):
                self._news.clear()
                await self._news.wait()
        self.heard.remove(found[0])
        return found[0]

    async def ask(self, *bodies):
        """Send each after the reply to the last, and give the last reply in hex."""
        for body in bodies:
            self.send(body)
            reply = await self.next(lambda heard: heard.is_reply)
        return reply.body.hex()
