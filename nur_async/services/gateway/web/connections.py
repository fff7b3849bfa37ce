"""Bounds on connections, which aiohttp's server does not have."""

import asyncio
from collections.abc import Callable

MAX_CONNECTIONS = 64
SECONDS_PER_REQUEST = 15.0


class Connections:
    """A protocol factory. Each connection must finish a request every `SECONDS_PER_REQUEST`.

    When all places are taken, the connection that has gone longest without finishing one makes
    way. Refusing the newcomer would let a few idle clients shut out the probe.
    """

    def __init__(self, new_handler: Callable[[], asyncio.Protocol]) -> None:
        self._new_handler = new_handler
        self._deadlines: dict[asyncio.Transport, asyncio.TimerHandle] = {}  # soonest first

    def __call__(self) -> asyncio.Protocol:
        return _TrackedProtocol(self._new_handler(), self._admit, self._forget)

    def renew(self, transport: asyncio.Transport | None) -> None:
        if transport in self._deadlines:
            self._forget(transport)
            self._admit(transport)

    def abort_all(self) -> None:
        for transport in list(self._deadlines):
            self._abort(transport)

    def _admit(self, transport: asyncio.Transport) -> None:
        if len(self._deadlines) >= MAX_CONNECTIONS:
            self._abort(next(iter(self._deadlines)))
        self._deadlines[transport] = asyncio.get_running_loop().call_later(
            SECONDS_PER_REQUEST, self._abort, transport
        )

    def _abort(self, transport: asyncio.Transport) -> None:
        self._forget(transport)
        transport.abort()

    def _forget(self, transport: asyncio.Transport) -> None:
        if timer := self._deadlines.pop(transport, None):
            timer.cancel()


class _TrackedProtocol(asyncio.Protocol):
    """Passes everything on to aiohttp's handler, and tells when the connection begins and ends."""

    def __init__(
        self,
        handler: asyncio.Protocol,
        on_open: Callable[[asyncio.Transport], None],
        on_close: Callable[[asyncio.Transport], None],
    ) -> None:
        self._handler, self._on_open, self._on_close = handler, on_open, on_close

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        self._handler.connection_made(transport)
        self._on_open(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._on_close(self._transport)
        self._handler.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._handler.data_received(data)

    def eof_received(self) -> bool | None:
        return self._handler.eof_received()

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()
