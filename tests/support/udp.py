"""An Ethernet reader's side of the UDP query, on loopback, made without the driver's layouts."""

import asyncio
import contextlib
import socket
from ipaddress import IPv4Address

import pytest

from nur_async.drivers.nur import discovery


def require_loopback(routes):
    if others := [route for route in routes if not IPv4Address(route.host).is_loopback]:
        pytest.fail(f"a test may ask only on loopback, not {others}")


@pytest.fixture(autouse=True)
def no_broadcast(monkeypatch):
    """A test or an example that would search the real network fails before it sends anything."""
    ask = discovery.ask

    def guarded(routes, *arguments, **options):
        require_loopback(routes)
        return ask(routes, *arguments, **options)

    def own_addresses():
        pytest.fail("a test may discover only on loopback; give interfaces or addresses")

    monkeypatch.setattr(discovery, "ask", guarded)
    monkeypatch.setattr(discovery, "_own_addresses", own_addresses)


def with_check(data):
    return data + bytes([(len(data) + sum(data)) % 256])


def announcement(title=b"Dock", address="127.0.0.1", mac=1, port=4333, size=140):
    data = bytearray(145)
    fields = {
        0: bytes([0xFE, 0x02, 0xA1, 1, size]),
        5: title,
        37: socket.inet_aton(address),
        53: bytes([2, 0, 0, 0, 0, mac]),
        63: port.to_bytes(2),
        85: b"\x07\x0cB",
        88: b"K1",
        120: b"AR85",
        144: b"\4",
    }
    for offset, value in fields.items():
        data[offset : offset + len(value)] = value
    return with_check(bytes(data[: 5 + size]))


@contextlib.asynccontextmanager
async def responder(*answers):
    """Gives its address with the port, and the list of the queries that came."""
    queries = []

    class Responder(asyncio.DatagramProtocol):
        def datagram_received(self, data, sender):
            queries.append(data)
            for answer in answers:
                transport.sendto(answer, sender)

    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Responder, ("127.0.0.1", 0))
    try:
        yield f"127.0.0.1:{transport.get_extra_info('sockname')[1]}", queries
    finally:
        transport.abort()
        await asyncio.sleep(0)
