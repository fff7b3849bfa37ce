"""Simulators behind each kind of link, and ones that answer from a script."""

import contextlib
import os
from binascii import crc_hqx
from collections import defaultdict, deque

import pytest

from nur_async.sim import MetratecAtSimulator, MetratecSimulator, NurSimulator, serve_pty, serve_tcp

SIMULATORS = {
    "nur": NurSimulator,
    "metratec": MetratecSimulator,
    "metratec-at": MetratecAtSimulator,
}
needs_posix = pytest.mark.skipif(os.name == "nt", reason="Windows has no ptys and no POSIX signals")


@contextlib.asynccontextmanager
async def served(simulator, link, **options):
    """The URL of `simulator` over `link`, with the region that a metraTec reader needs."""
    if link == "pty" and os.name == "nt":
        pytest.skip("Windows has no ptys")
    query = "?region=etsi&crc=on" if simulator.family == "metratec" else ""
    if link == "memory":
        yield simulator.url + query
    else:
        async with (serve_tcp if link == "tcp" else serve_pty)(simulator, **options) as url:
            yield url + query


async def enter(context):
    async with context:
        pass


def frame(body, flags=0):
    """A NUR frame, made without the driver's own framing."""
    body = bytes.fromhex(body) if isinstance(body, str) else body
    head = b"\xa5" + (len(body) + 2).to_bytes(2, "little") + flags.to_bytes(2, "little")
    check = 0xFF
    for byte in head:
        check ^= byte
    return head + bytes([check]) + body + crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def open_descriptors():
    if os.name == "nt":
        return pytest.importorskip("psutil").Process().num_handles()
    return len(os.listdir("/dev/fd"))


class ScriptedNur(NurSimulator):
    """Keeps the bytes that it receives, and answers an opcode with given bytes when told to."""

    def __init__(self, tags=0, **options):
        super().__init__(tags, **options)
        self.received = b""
        self._script = defaultdict(deque)

    def answer(self, code, *replies):
        self._script[code].extend(replies)

    def send(self, data):
        self._write(data)

    def _received(self, data):
        self.received += data
        super()._received(data)

    def _take(self, requests):
        for request in requests:
            if replies := self._script[request.code]:
                self.requests.append(request.body)
                self._write(replies.popleft())
            else:
                super()._take([request])


class ScriptedMetratec(MetratecSimulator):
    """Answers an instruction with given text when told to. `/` is CR and `|` is LF."""

    def __init__(self, tags=0, **options):
        super().__init__(tags, **options)
        self._script = defaultdict(deque)

    def answer(self, instruction, *replies):
        self._script[instruction].extend(replies)

    def send(self, text):
        self._write(text.replace("/", "\r").replace("|", "\n").encode("latin-1"))

    @property
    def lines(self):
        return [request.decode() for request in self.requests]

    def _run(self, line):
        if replies := self._script[line[:3]]:
            self.send(replies.popleft())
        else:
            super()._run(line)


class ScriptedAt(MetratecAtSimulator):
    """Answers a command with given text when told to. `/` is CR and `|` is LF."""

    def __init__(self, tags=0, **options):
        super().__init__(tags, **options)
        self._script = defaultdict(deque)

    def answer(self, start, *replies):
        self._script[start].extend(replies)

    def send(self, text):
        self._write(text.replace("/", "\r").replace("|", "\n").encode("latin-1"))

    @property
    def lines(self):
        return [request.decode() for request in self.requests]

    def _run(self, line):
        for start, replies in self._script.items():
            if replies and line.startswith(start):
                self.send(replies.popleft())
                return
        super()._run(line)
