"""A reader that answers commands as the simulator does, and streams prebuilt reports unpaced."""

import asyncio
import contextlib
import json
import os
import select
import socket
import sys
import threading
import tty

from nur_async import TagRead
from nur_async.drivers.nur.wire import frame
from nur_async.drivers.nur.wire.records import encode_record
from nur_async.sim import MetratecAtSimulator, MetratecSimulator, NurSimulator, Simulator
from nur_async.sim.field import sgtin_96

_ACK = frame.encode_frame(b"\x02")
_BURST_BYTES = 32_768
_DISTINCT_TAGS = 200_000  # the vendor's library would merge tags that it already holds


def notification_body(first: int, count: int, data: bytes | None = None) -> bytes:
    tags = (
        TagRead(sgtin_96(1, n), -40 - n % 30, n % 4, 866_300, 0x3000, data, 0, None, 70, n % 500, 1)
        for n in range(first, first + count)
    )
    return bytes([0x82, 0, 0, 1, 0, 0, 7]) + b"".join(map(encode_record, tags))


def _nur_report(index: int, size: int, ack: bool, read: bool) -> bytes:
    flags = frame.NOTIFICATION | frame.WITH_READ_DATA * read
    flags |= (frame.WANTS_ACK | index % frame.SEQUENCE_COUNT << frame.SEQUENCE_SHIFT) * ack
    return frame.encode_frame(
        notification_body(index * size, size, bytes(12) if read else None), flags
    )


def _metratec_report(index: int, size: int) -> bytes:
    epcs = (sgtin_96(1, index * size + n).hex().upper() for n in range(size))
    lines = "".join(f"{epc}\r{epc}\r{-40 - n % 30}\r" for n, epc in enumerate(epcs))
    return f"{lines}IVF {size:03d}\r\n".encode()


def _metratec_at_report(index: int, size: int) -> bytes:
    epcs = (sgtin_96(1, index * size + n).hex().upper() for n in range(size))
    lines = "".join(f"+CINV: {epc},{-40 - n % 30}\r" for n, epc in enumerate(epcs))
    return f"\r\n{lines}+CINV: <ROUND FINISHED, ANT=1>\r\n".encode()


class _Port:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def write(self, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(self._descriptor, view) :]

    def abort(self) -> None:
        pass


def _serve(
    simulator: Simulator, descriptor: int, bursts: list[bytes], count: int, ack: bool
) -> None:
    port, sent, may_send = _Port(descriptor), 0, True
    simulator.connector.attach(port)
    while True:
        due = simulator.streaming and sent < count and may_send
        if due and (ack or not select.select([descriptor], [], [], 0)[0]):
            port.write(bursts[sent % len(bursts)])
            sent, may_send = sent + 1, not ack
        elif data := os.read(descriptor, 4096):
            may_send = True
            if b"\x59\x0e" in data or b"ATI" in data:  # these begin each session, even on a pty
                sent = 0
            if requests := data.removesuffix(_ACK):
                simulator.connector.feed(port, requests)
        else:
            return


async def main(
    tags: int,
    size: int = 100,
    family: str = "nur",
    ack: bool = False,
    read: bool = False,
    pty: bool = False,
) -> None:
    """Serve for ever. It never awaits, so the simulator's own rounds never run."""
    indexes = range(min(tags, _DISTINCT_TAGS) // size)
    if family == "nur":
        # Its own empty reports would wait for acknowledgements that `_serve` keeps from it.
        simulator: Simulator = NurSimulator(0, asks_for_acks=False, reports_empty_rounds=False)
        reports = [_nur_report(index, size, ack, read) for index in indexes]
    elif family == "metratec-at":
        simulator = MetratecAtSimulator(0)
        reports = [_metratec_at_report(index, size) for index in indexes]
    else:
        simulator = MetratecSimulator(0)
        reports = [_metratec_report(index, size) for index in indexes]
    step = 1 if ack else max(_BURST_BYTES // len(reports[0]), 1)
    bursts = [b"".join(reports[at : at + step]) for at in range(0, len(reports), step)]
    count = len(bursts) * max(tags // _DISTINCT_TAGS, 1)
    if pty:
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        print(os.ttyname(theirs), flush=True)
        _serve(simulator, ours, bursts, count, ack)
    with socket.create_server(("127.0.0.1", 0)) as server:
        prefix, port = simulator.connector.url_prefix, server.getsockname()[1]
        print(f"{prefix}tcp://127.0.0.1:{port}", flush=True)
        while True:
            with server.accept()[0] as connection, contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _serve(simulator, connection.fileno(), bursts, count, ack)


if __name__ == "__main__":
    # Stdin closes when the benchmark ends, however it ends.
    threading.Thread(target=lambda: os._exit(len(os.read(0, 1))), daemon=True).start()
    asyncio.run(main(**json.loads(sys.argv[1])))
