import asyncio
import errno
import os
import socket
import threading

import pytest
import serial

from nur_async import ConnectError, MetratecReader, NurReader, UrlError, open_reader
from nur_async.drivers.urls import parse_url
from nur_async.sim import serve_pty
from tests.support.clock import until
from tests.support.rigs import enter, open_descriptors

pytestmark = pytest.mark.io
needs_ptys = pytest.mark.skipif(os.name == "nt", reason="Windows has no ptys")


@pytest.mark.parametrize(
    ("url", "family", "place"),
    [
        ("/dev/ttyACM0", "nur", {"_path": "/dev/ttyACM0", "baud_rate": 115_200}),
        (" com3 ", "nur", {"_path": "com3"}),
        ("serial://COM12", "nur", {"_path": "COM12"}),
        (
            "serial:///dev/ttyUSB0?baud=1000000",
            "nur",
            {"_path": "/dev/ttyUSB0", "baud_rate": 10**6},
        ),
        ("metratec+/dev/ttyUSB0?region=etsi", "metratec", {"_path": "/dev/ttyUSB0"}),
        ("tcp://localhost", "nur", {"_host": "localhost", "_port": 4333}),
        ("nur+TCP://[::1]:7/", "nur", {"_host": "::1", "_port": 7}),
        ("tcp://localhost", "metratec", {"_port": 10_001}),
        ("metratec+tcp://localhost", "metratec", {"_port": 10_001}),
    ],
)
def test_urls(url, family, place):
    assert vars(parse_url(url, family).endpoint).items() >= place.items()


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("", "tcp://HOST"),
        ("127.0.0.1:4333", "tcp://HOST"),
        ("http://localhost", "tcp://HOST"),
        ("tcp://", "tcp://HOST"),
        ("tcp://[::1", "IPv6"),
        ("tcp://localhost:port", "1 to 65535"),
        ("tcp://localhost:0", "1 to 65535"),
        ("tcp://me:hunter2@localhost", "tcp://HOST"),
        ("serial://", "names no port"),
        ("serial:///dev/x?baud=fast", "baud must be a number"),
        ("sim://?tag=3", "use tags, model"),
        ("sim://?tags=-1", "tags must be"),
        ("sim://?model=l3", "nur2, nur3, l2, nur05"),
        ("sim://?model=deskid", "metratec+sim://"),
        ("sim://gone", "no such simulator"),
        ("metratec+sim://?firmware=9", "2.1, 3.15"),
        ("metratec+sim://?crc=maybe", "on or off"),
        ("\x1b[2J", "\\x1b"),
    ],
)
def test_a_malformed_url_says_what_to_try(url, advice):
    with pytest.raises(UrlError) as caught:
        open_reader(url)
    assert advice in str(caught.value) and str(caught.value).isprintable()
    assert "hunter2" not in str(caught.value)


def test_each_reader_takes_only_its_own_family():
    assert isinstance(open_reader("metratec+sim://"), MetratecReader)
    assert MetratecReader("sim://?model=deskid").url == "sim://?model=deskid"
    with pytest.raises(UrlError, match="open_reader"):
        NurReader("metratec+sim://")


async def fails(url, message):
    count = int if os.name == "nt" else open_descriptors  # Windows has no /dev/fd
    before = count()
    with pytest.raises(ConnectError, match=message):
        await NurReader(url).open()
    assert count() == before


async def test_a_missing_port_and_one_that_is_no_port(tmp_path):
    missing = "COM254" if os.name == "nt" else tmp_path / "tty"
    await fails(missing, "there is no port .* plug the reader in")
    (tmp_path / "file").touch()
    await fails(f"serial://{tmp_path / 'file'}", "cannot be used as a serial port")


async def test_no_permission(monkeypatch):
    def refuse(self):  # root, as in CI, may open anything
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    await fails("./tty", "no permission .* dialout")


@needs_ptys
async def test_a_port_in_use(module):
    async with serve_pty(module) as url, NurReader(url) as first:
        await fails(url, "is in use; close the other program")
        await first.ping()


async def test_a_refused_connection():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        await fails(f"tcp://127.0.0.1:{closed.getsockname()[1]}", "refused the connection; check")


@needs_ptys
@pytest.mark.parametrize("method", ["open", "close"])
async def test_a_slow_port_does_not_stall_the_loop(module, monkeypatch, method):
    entered, go_on, real = threading.Event(), threading.Event(), getattr(serial.Serial, method)

    def slow(self):
        if threading.current_thread() is not threading.main_thread():
            entered.set()
            assert go_on.wait(10)
        real(self)

    async with serve_pty(module) as url:
        monkeypatch.setattr(serial.Serial, method, slow)
        task = asyncio.create_task(enter(NurReader(url)))
        await until(entered.is_set, within=5)  # only a loop that runs gets past this
        assert not task.done()
        go_on.set()
        await task
