import os
import socket
from types import SimpleNamespace

import pytest
from serial.tools import list_ports
from zeroconf import ServiceInfo
from zeroconf.asyncio import AsyncZeroconf

from nur_async import NurReader, open_reader
from nur_async.services import FoundReader, discover
from nur_async.sim import serve_pty

pytestmark = pytest.mark.real_time
LOOPBACK = ["127.0.0.1"]


async def test_usb_readers_are_known_by_their_ids(monkeypatch):
    ids = [
        (0x04E6, 0x0112),
        (0x0E05, 0x0112),
        (0x0403, 0xB002),
        (0x0403, 0x6001),
        (0x0E05, 0x0911),
        (0x2341, 1),
        (None, None),
    ]
    ports = [
        SimpleNamespace(device=f"/dev/t{n}", vid=v, pid=p, description="")
        for n, (v, p) in enumerate(ids)
    ]
    monkeypatch.setattr(list_ports, "comports", lambda: ports)
    assert [(found.url, found.family) for found in await discover(network=False)] == [
        ("/dev/t0", "nur"),
        ("/dev/t1", "nur"),
        ("metratec+serial:///dev/t2", "metratec"),
        ("/dev/t3", None),
        ("/dev/t4", "nur"),
    ]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no ptys")
async def test_the_url_of_an_ftdi_reader_works_at_its_million_baud(module, monkeypatch):
    async with NurReader(module.url) as reader:
        await reader.setup.set_baud_rate(1_000_000)
    async with serve_pty(module, check_baud_rate=True) as path:
        port = SimpleNamespace(device=path, vid=0x0403, pid=0x6015, description="")
        monkeypatch.setattr(list_ports, "comports", lambda: [port])
        (found,) = await discover(network=False)
        async with open_reader(found.url) as reader:
            assert await reader.setup.get_baud_rate() == 1_000_000


async def test_ethernet_readers_are_found_by_mdns():
    kind, address = "_nur._tcp.local.", [socket.inet_aton(LOOPBACK[0])]
    # Every process on the machine shares the mDNS port, so only this one's name counts.
    name = f"Dock {os.getpid()}"
    reader = ServiceInfo(kind, f"{name}.{kind}", 4333, addresses=address, properties={"TYPE": "S"})
    async with AsyncZeroconf(LOOPBACK) as mdns:
        announced = await mdns.async_register_service(reader, cooperating_responders=True)
        found = await discover(1, usb=False, interfaces=LOOPBACK)
        await announced
    ours = [each for each in found if each.description.startswith(f"{name} ")]
    assert ours == [FoundReader("tcp://127.0.0.1:4333", "nur", "mdns", f"{name} TYPE=S")]
