"""Both serial transports on a real pty. The threaded one is what Windows uses."""

import asyncio
import contextlib
import os
import select
import subprocess
import sys
import threading
import time

import pytest
import serial

from nur_async import ConnectError, ConnectionLost
from nur_async.transport import serial as endpoints
from nur_async.transport import serial_threaded
from nur_async.transport.endpoint import Receiver
from nur_async.transport.serial import SerialEndpoint
from nur_async.transport.tcp import TcpEndpoint
from tests.support.clock import until

pytestmark = pytest.mark.real_time
MORE_THAN_A_PTY_HOLDS = bytes(range(256)) * 400


class Recording(Receiver):
    def __init__(self):
        super().__init__()
        self.transport, self.data, self.endings = None, bytearray(), []

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.data += data

    def connection_lost(self, exc):
        self.endings.append(exc)


class Pty:
    """The reader's end of a line."""

    def __init__(self):
        self._ours, self._hosts = os.openpty()
        self.path = os.ttyname(self._hosts)

    def send(self, data):
        while data:
            data = data[os.write(self._ours, data) :]

    def receive(self, count):
        data = b""
        while len(data) < count and select.select([self._ours], [], [], 5)[0]:
            data += os.read(self._ours, count - len(data))
        return data

    def unplug(self):
        if self.path:
            os.close(self._ours)
            os.close(self._hosts)
            self.path = None


@pytest.fixture(params=["watched", "threaded"])
def line(request, monkeypatch):
    if not hasattr(os, "openpty"):
        pytest.skip("this system has no ptys")
    monkeypatch.setattr(endpoints, "ON_WINDOWS", request.param == "threaded")
    line = Pty()
    yield line
    line.unplug()


@contextlib.asynccontextmanager
async def connected(endpoint):
    receiver = Recording()
    await endpoint.connect(receiver, 5)
    try:
        yield receiver
    finally:
        receiver.transport.abort()
        await endpoint.released()


def test_the_rates_to_try():
    assert SerialEndpoint("COM3").baud_rates[:2] == (115_200, 1_000_000)
    assert SerialEndpoint("COM3", 115_200).baud_rates == (115_200,)
    assert "runs at 9600 baud" in SerialEndpoint("COM3", 9600).silence_hint
    assert TcpEndpoint("localhost", 1).baud_rates == ()


async def test_a_rate_is_kept_for_the_next_opening_unless_it_is_refused(line):
    termios = pytest.importorskip("termios")
    endpoint = SerialEndpoint(line.path)
    async with connected(endpoint):
        await endpoint.set_baud_rate(230_400)
        with pytest.raises(ConnectionLost, match="cannot run at"):
            await endpoint.set_baud_rate(2**40)
        assert endpoint.baud_rate == 230_400
    async with connected(endpoint):
        with open(line.path, "rb", buffering=0, opener=without_controlling) as tty:
            assert termios.tcgetattr(tty)[5] == termios.B230400


def without_controlling(path, flags):
    return os.open(path, flags | os.O_NOCTTY)


@pytest.mark.parametrize("ending", ["abort", "close"])
@pytest.mark.parametrize("data", [b"stop", MORE_THAN_A_PTY_HOLDS], ids=["short", "queued"])
async def test_what_was_written_arrives_without_another_turn_of_the_loop(line, ending, data):
    async with connected(SerialEndpoint(line.path)) as receiver:
        receiver.transport.write(data)
        receiver.transport.write(b"!")
        getattr(receiver.transport, ending)()
        receiver.transport.write(b"too late")
        assert line.receive(len(data) + 1) == data + b"!"
    await until(lambda: receiver.endings)
    assert receiver.endings == [None]


def test_a_port_closes_after_its_loop_and_executor_are_gone(line):
    receiver, endpoint = Recording(), SerialEndpoint(line.path)
    asyncio.run(endpoint.connect(receiver, 5))
    receiver.transport.write(b"stop")
    receiver.transport.abort()
    assert line.receive(4) == b"stop"
    asyncio.run(endpoint.released())
    serial.Serial(line.path, exclusive=True).close()


EXITING = """
import asyncio, atexit, sys
from nur_async.transport import endpoint, serial
serial.ON_WINDOWS = sys.argv[2] == "True"
class Host(endpoint.Receiver):
    def connection_made(self, transport):
        atexit.register(transport.abort)
        atexit.register(transport.write, b"stop")
asyncio.run(serial.SerialEndpoint(sys.argv[1]).connect(Host(), 5))
"""


@pytest.mark.slow
def test_a_last_write_arrives_while_the_interpreter_exits(line):
    command = [sys.executable, "-c", EXITING, line.path, str(endpoints.ON_WINDOWS)]
    assert subprocess.run(command, capture_output=True, timeout=60).stderr == b""
    assert line.receive(4) == b"stop"


@pytest.mark.slow_after_first
async def test_a_reader_that_takes_nothing_does_not_hold_the_port(line):
    endpoint = SerialEndpoint(line.path)
    async with connected(endpoint) as receiver:
        receiver.transport.write(MORE_THAN_A_PTY_HOLDS)
        assert receiver.transport.get_write_buffer_size() > 0
    serial.Serial(line.path, exclusive=True).close()


async def test_a_flood_arrives_whole_and_an_unplug_ends_the_connection_once(line, monkeypatch):
    monkeypatch.setattr(serial_threaded, "MAX_UNDELIVERED_BYTES", 5000)
    async with connected(SerialEndpoint(line.path)) as receiver:
        await asyncio.to_thread(line.send, MORE_THAN_A_PTY_HOLDS)
        await until(lambda: receiver.data == MORE_THAN_A_PTY_HOLDS, within=5)
        line.unplug()
        await until(lambda: receiver.endings, within=5)
    assert [isinstance(ending, OSError) for ending in receiver.endings] == [True]


async def test_an_idle_port_is_not_polled(line, monkeypatch):
    reads, read = [], serial.Serial.read
    monkeypatch.setattr(serial.Serial, "read", lambda *call: reads.append(call) or read(*call))
    async with connected(SerialEndpoint(line.path)):
        await asyncio.sleep(0.2)
    assert len(reads) <= 1


async def test_a_port_that_vanishes_just_after_it_was_opened(line, monkeypatch):
    opened, real = [], serial.Serial.open

    def open_and_vanish(self):
        real(self)
        opened.append(self)
        line.unplug()

    monkeypatch.setattr(serial.Serial, "open", open_and_vanish)
    endpoint, receiver = SerialEndpoint(line.path), Recording()
    with contextlib.suppress(ConnectError):  # either way it is an ordinary failed attempt
        await endpoint.connect(receiver, 5)
        await until(lambda: receiver.endings, within=5)
    await endpoint.released()
    assert not opened[0].is_open


async def test_a_port_that_opens_too_late_is_closed_again(line, monkeypatch):
    go_on, real = threading.Event(), serial.Serial.open
    monkeypatch.setattr(serial.Serial, "open", lambda self: go_on.wait(10) and real(self))
    endpoint = SerialEndpoint(line.path)
    with pytest.raises(ConnectError, match="hangs"):
        await endpoint.connect(Recording(), 0.05)
    go_on.set()
    async with connected(endpoint) as receiver:
        assert not receiver.transport.is_closing()


async def test_a_cancelled_change_of_rate_cannot_overtake_the_next(line, monkeypatch):
    entered, real = threading.Event(), endpoints.SerialPort.set_baud_rate

    def slow(self, baud_rate):
        entered.set()
        time.sleep(0.05)
        real(self, baud_rate)

    monkeypatch.setattr(endpoints.SerialPort, "set_baud_rate", slow)
    endpoint = SerialEndpoint(line.path)
    async with connected(endpoint):
        changing = asyncio.create_task(endpoint.set_baud_rate(9600))
        await until(entered.is_set)
        changing.cancel()
        await asyncio.wait([changing])
        assert endpoint.baud_rate == 9600


async def test_the_advice_for_a_busy_port_suits_the_system(line):
    async with connected(SerialEndpoint(line.path)):
        with pytest.raises(ConnectError, match="is in use") as caught:
            await SerialEndpoint(line.path).connect(Recording(), 5)
    assert ("fuser" in str(caught.value)) != endpoints.ON_WINDOWS


async def test_windows_says_that_a_port_is_busy_only_in_text(monkeypatch):
    def refuse(self):
        cause = "PermissionError(13, 'Access is denied.', None, 5)"
        raise serial.SerialException(f"could not open port 'COM3': {cause}")

    monkeypatch.setattr(endpoints, "ON_WINDOWS", True)
    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(ConnectError, match=r"COM3 is in use; .* serial terminal"):
        await SerialEndpoint("COM3").connect(Recording(), 5)


@pytest.mark.parametrize("endpoint", [SerialEndpoint("./a\0b"), TcpEndpoint("localhost", 2**70)])
async def test_whatever_goes_wrong_while_connecting_is_a_connect_error(endpoint):
    with pytest.raises(ConnectError):
        await endpoint.connect(Recording(), 5)
