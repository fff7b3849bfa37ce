import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest
from serial.tools import list_ports
from zeroconf import ServiceInfo
from zeroconf.asyncio import AsyncZeroconf

from nur_async import ConnectError, NurReader, open_reader
from nur_async.drivers import table
from nur_async.drivers.nur import discovery as nur_discovery
from nur_async.drivers.nur.wire import broadcast
from nur_async.services import FoundReader, discover
from nur_async.sim import serve_pty
from tests.support.udp import (
    announcement,
    no_broadcast,  # noqa: F401 - a fixture
    require_loopback,
    responder,
    with_check,
)

pytestmark = pytest.mark.real_time
LOOPBACK = ["127.0.0.1"]
DETAILS = "model=AR85 serial=K1 firmware=7.12-B mac=02:00:00:00:00:"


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


async def test_a_new_familys_usb_ids_and_prefix_come_from_the_table(monkeypatch):
    other = replace(table.METRATEC, family="other", usb_ids=((0x1234, 0x5678),))
    monkeypatch.setitem(table.DRIVERS, "other", other)
    port = SimpleNamespace(device="/dev/ttyUSB7", vid=0x1234, pid=0x5678, description="Other")
    monkeypatch.setattr(list_ports, "comports", lambda: [port])
    (found,) = await discover(network=False)
    assert (found.url, found.family) == ("other+serial:///dev/ttyUSB7", "other")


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


async def found_by_udp(*datagrams, **options):
    async with responder(*datagrams) as (address, queries):
        found = await discover(0.1, usb=False, addresses=[address], **options)
    assert queries == [bytes.fromhex("ff02a1" + "00" * 18 + "0100ba")]
    return found


async def test_ethernet_readers_are_found_by_udp_and_told_apart_by_mac():
    other = announcement(mac=2, address="192.0.2.7", port=4400, title=b"Far")
    assert await found_by_udp(announcement(), announcement(), other) == [
        FoundReader("tcp://127.0.0.1:4333", "nur", "udp", f"Dock {DETAILS}01"),
        FoundReader("tcp://192.0.2.7:4400", "nur", "udp", f"Far {DETAILS}02 sender=127.0.0.1"),
    ]


async def test_what_is_no_whole_answer_is_ignored():
    good = announcement()
    bad = [
        b"\0",
        good[:-1] + bytes([good[-1] ^ 1]),
        with_check(good[:60]),
        with_check(good[:3] + b"\4" + good[4:-1]),
        with_check(b"\xff" + good[1:-1]),
        bytes(60_000),
    ]
    assert [each.url for each in await found_by_udp(*bad, announcement(mac=2, port=1))] == [
        "tcp://127.0.0.1:1"
    ]


async def test_an_answer_stays_text_and_names_a_usable_host():
    lying = announcement(title=b"\x1b[2J\xff", address="255.255.255.255", port=0, size=60)
    (found,) = await found_by_udp(lying)
    assert found.url == "tcp://127.0.0.1:4333"
    assert found.description == "\\x1b[2J\ufffd mac=02:00:00:00:00:01"


@pytest.mark.parametrize("claimed", ["127.0.0.1", "169.254.7.7", "0.0.0.1"])
async def test_an_answer_from_afar_cannot_name_this_host_or_its_link(claimed, monkeypatch):
    async def ask(routes, timeout, strict):  # nothing is sent
        reader = broadcast.parse_announcement(announcement(address=claimed))
        return [nur_discovery.Answer(reader, "192.0.2.7")]

    monkeypatch.setattr(nur_discovery, "ask", ask)
    (found,) = await discover(usb=False, addresses=[])
    assert found.url == "tcp://192.0.2.7:4333"


async def test_a_bad_interface_is_named_without_mdns_too():
    with pytest.raises(ConnectError, match="cannot ask from 'eth0'"):
        await discover(usb=False, mdns=False, interfaces=["eth0"])
    with pytest.raises(ValueError, match="interfaces must be a list"):
        await discover(usb=False, addresses=[], interfaces=5)


def test_the_tests_own_guard_refuses_all_but_loopback():
    """These only plan a query, so nothing would be sent even without the guard."""
    with pytest.raises(pytest.fail.Exception, match="loopback"):
        nur_discovery.broadcast_routes(None)
    with pytest.raises(pytest.fail.Exception, match="loopback"):
        require_loopback(nur_discovery.broadcast_routes(["192.0.2.1"]))


async def test_the_answers_are_bounded(monkeypatch):
    monkeypatch.setattr(nur_discovery, "MAX_READERS", 3)
    assert len(await found_by_udp(*(announcement(mac=n) for n in range(9)))) == 3


@pytest.mark.parametrize("addresses", ["127.0.0.1", ["reader"], ["127.0.0.1:0"], ["::1"], [7]])
def test_a_bad_address_is_refused(addresses):
    with pytest.raises(ValueError, match="addresses must be"):
        nur_discovery.routes_to(addresses)


def test_each_interface_but_loopback_has_a_broadcast_planned():
    routes = nur_discovery.broadcast_routes(["127.0.0.1", "192.0.2.1", "::1"])  # nothing is sent
    assert routes == [("192.0.2.1", "255.255.255.255", 4331)]


def test_the_command_finds_by_udp_without_the_extra(cli, monkeypatch):
    monkeypatch.setattr(list_ports, "comports", list)
    monkeypatch.setitem(sys.modules, "zeroconf.asyncio", None)
    with socket.socket(type=socket.SOCK_DGRAM) as reader, ThreadPoolExecutor() as beside:
        reader.bind((LOOPBACK[0], 0))
        reader.settimeout(10)
        beside.submit(lambda: reader.sendto(announcement(), reader.recvfrom(64)[1]))
        address = "{}:{}".format(*reader.getsockname())
        result = cli("discover", "--interface", LOOPBACK[0], "--address", address, "--timeout", 0.3)
    assert [row["via"] for row in result.rows] == ["udp"]
    assert "looking without mDNS" in result.err
