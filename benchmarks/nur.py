"""Consumer CPU per tag on NUR, against Nordic ID's C library and against nurapy."""

import asyncio
import ctypes
import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from binascii import crc_hqx
from collections.abc import Callable
from typing import Any

from nurapy.protocol.rx_handler import RxHandler

from benchmarks.harness import compare, driver_cpu, feed, show, target
from nur_async.drivers.nur.wire.frame import encode_frame
from nur_async.drivers.nur.wire.records import decode_alike
from tests.support.vendor import STREAM_EVENT, Tag, Vendor, vendor_library

TAGS = 200_000
FEW_TAGS = 20_000
VENDOR_TRIES = 10
_ACK = encode_frame(b"\x02")
_START, _REPLY_BYTES = encode_frame(b"\x39\0"), 10
_TAG = struct.Struct("<HbxIHxBB64s71x")


def _unpacked(vendor: Vendor) -> list[tuple[Any, ...]]:
    """A tuple a tag by `struct`, which is the quickest way to use the library from Python."""
    array, count = vendor.take_array()
    rows = _TAG.iter_unpack(memoryview(array).cast("B")[: count * ctypes.sizeof(Tag)])
    return [(epc[:size], rssi, ant, khz, pc, ms) for ms, rssi, khz, pc, ant, size, epc in rows]


def vendor_cpu(url: str, tags: int, take: Callable[[Vendor], list[Any]] = _unpacked) -> float:
    """Far ahead of its callback, the library loses tags. Up to half count as delivered."""
    for _ in range(VENDOR_TRIES):
        seconds, delivered = _vendor_run(url, tags, take)
        if delivered > tags / 2:
            return seconds
    raise RuntimeError(f"the library lost most of {tags} tags, {VENDOR_TRIES} times in a row")


def _vendor_run(url: str, tags: int, take: Callable[[Vendor], list[Any]]) -> tuple[float, int]:
    seen, done = [0], threading.Event()
    with vendor_library(url) as vendor:

        def on_event(kind: int, _: object) -> None:
            if kind == STREAM_EVENT:
                seen[0] += len(take(vendor))
                if seen[0] >= tags:
                    done.set()

        vendor.on_event(on_event)
        began = time.process_time()
        vendor.StartInventoryStream(0, 0, 0)
        before = -1
        while not done.wait(0.5) and seen[0] > before:
            before = seen[0]
        return time.process_time() - began, seen[0]


def nurapy_cpu(url: str, tags: int) -> float:
    """Its receive path from a socket, since its own transport is serial and polls flat out."""
    handler, seen, done = RxHandler(), [0], threading.Event()

    def on_notification(_: object, found: list[object]) -> None:
        seen[0] += len(found)
        if seen[0] >= tags:
            done.set()

    handler.set_notification_callback(on_notification)
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as connection:
        began, start_reply = time.process_time(), encode_frame(b"\x39\0")
        connection.sendall(encode_frame(b"\x39\0"))
        left = len(start_reply) + tags * 25 + tags // 100 * 15
        while left:
            data = connection.recv(4096)
            left -= len(data)
            handler.append_data(data)
        assert done.wait(120)
        return time.process_time() - began


class _Bare(asyncio.Protocol):
    """It only checks, acknowledges and decodes, and counts on one whole frame in each read."""

    def __init__(self, tags: int) -> None:
        self.left, self.done = tags, asyncio.Event()

    def connection_made(self, transport: Any) -> None:
        self._write = transport.write
        self._write(_START)
        self._skip = _REPLY_BYTES

    def data_received(self, data: bytes) -> None:
        body, self._skip = data[self._skip + 6 : -2], 0
        if body:
            assert crc_hqx(body, 0xFFFF) == int.from_bytes(data[-2:], "little")
            self._write(_ACK)
            self.left -= len(decode_alike(body[7:], False, time.time(), None) or ())
            if self.left <= 0:
                self.done.set()


async def bare_cpu(url: str, tags: int) -> float:
    began, bare, port = time.process_time(), _Bare(tags), int(url.rpartition(":")[2])
    transport, _ = await asyncio.get_running_loop().create_connection(
        lambda: bare, "127.0.0.1", port
    )
    await bare.done.wait()
    transport.abort()
    return time.process_time() - began


def _contenders(url: str, tags: int, label: str) -> dict[str, tuple[int, Callable[[], float]]]:
    return {
        f"{label}: batches()": (tags, lambda: asyncio.run(driver_cpu(url, tags, True))),
        f"{label}: async for tag": (tags, lambda: asyncio.run(driver_cpu(url, tags, False))),
        f"{label}: vendor library": (tags, lambda: vendor_cpu(url, tags)),
    }


def _against_the_library(label: str, least: tuple[float, None] | None, **options: Any) -> None:
    with feed(**options) as url:
        batches, each, vendor = compare(_contenders(url, options["tags"], label)).values()
    for name, own, bound in zip(
        ("batches()", "async for tag"), (batches, each), least or (None, None), strict=True
    ):
        if bound is None:
            show(f"{label}: {name}, times as fast", f"{vendor / own:.2f}")
        else:
            target(f"{label}: {name}, times as fast", vendor / own, least=bound)


def _against_slower_peers() -> None:
    with feed(tags=TAGS) as url, feed(tags=FEW_TAGS) as short:
        own, by_ctypes, nurapy = compare(
            {
                "batches()": (TAGS, lambda: asyncio.run(driver_cpu(url, TAGS, True))),
                "vendor library, by ctypes' fields": (
                    TAGS,
                    lambda: vendor_cpu(url, TAGS, Vendor.take_tags),
                ),
                "nurapy": (FEW_TAGS, lambda: nurapy_cpu(short, FEW_TAGS)),
            }
        ).values()
    show("batches() against ctypes' fields", f"{by_ctypes / own:.2f}")
    target("batches() against nurapy", nurapy / own, least=40)


def _read_data() -> None:
    with feed(tags=TAGS, read=True) as url:
        contenders = _contenders(url, TAGS, "inventory + read")
        contenders.popitem()  # the vendor's library overruns its tag table on this feed
        compare(contenders)


def _five_tags() -> None:
    """What a real door sends. A bare protocol shows the least that asyncio and Python allow."""
    label = "5 tags, acknowledged"
    with feed(tags=FEW_TAGS, size=5, ack=True) as url:
        contenders = _contenders(url, FEW_TAGS, label)
        contenders[f"{label}: bare asyncio"] = (
            FEW_TAGS,
            lambda: asyncio.run(bare_cpu(url, FEW_TAGS)),
        )
        batches, each, vendor, bare = compare(contenders).values()
    target(f"{label}: batches(), times the library's CPU", batches / vendor, most=1.3)
    show(f"{label}: async for tag, times the library's CPU", f"{each / vendor:.2f}")
    show(f"{label}: bare asyncio, times the library's CPU", f"{bare / vendor:.2f}")


def _command_cpu(url: str, tags: int) -> tuple[float, bytes]:
    command = [sys.executable, "-m", "nur_async", "stream", url, "--count", str(tags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout
        output, (_, _, usage) = child.stdout.read(), os.wait4(child.pid, 0)
    assert output.count(b"\n") == tags
    return usage.ru_utime + usage.ru_stime, output


def _command() -> None:
    """`nur stream` into a pipe, less its start-up, beside `json.dumps` on the same rows."""

    def dumps() -> float:
        began = time.process_time()
        for row in rows:
            json.dumps(row)
        return time.process_time() - began

    tags = TAGS // 2
    with feed(tags=TAGS, ack=True) as url:
        start_up = _command_cpu(url, 1)[0]
        rows = list(map(json.loads, _command_cpu(url, tags)[1].splitlines()))
        own, peer = compare(
            {
                "nur stream": (tags, lambda: _command_cpu(url, tags)[0] - start_up),
                "json.dumps": (tags, dumps),
            }
        ).values()
    target("nur stream, times the CPU of json.dumps", own / peer, most=2.5)


def main() -> None:
    _against_the_library("100 tags", (1.4, None), tags=TAGS)
    _against_the_library("100 tags, acknowledged", None, tags=TAGS, ack=True)
    _against_the_library("100 tags, pty", None, tags=TAGS, pty=True)
    _five_tags()
    _against_slower_peers()
    _read_data()
    _command()
