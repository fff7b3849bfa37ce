"""Consumer CPU per tag on NUR, against Nordic ID's C library and against nurapy."""

import asyncio
import ctypes
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import Any

from nurapy.protocol.rx_handler import RxHandler

from benchmarks.harness import compare, driver_cpu, feed, show, target
from nur_async import NurReader
from nur_async.wire.nur.frame import encode_frame
from tests.support.vendor import STREAM_EVENT, Tag, Vendor, vendor_library

TAGS = 200_000
FEW_TAGS = 20_000
PINGS = 2000
IDLE_SECONDS = 20
_TAG = struct.Struct("<HbxIHxBB64s71x")


def _unpacked(vendor: Vendor) -> list[tuple[Any, ...]]:
    """The same tuples by `struct`, which is quicker than reading ctypes fields."""
    array, count = vendor.take_array()
    rows = _TAG.iter_unpack(memoryview(array).cast("B")[: count * ctypes.sizeof(Tag)])
    return [(epc[:size], rssi, ant, khz, pc, ms) for ms, rssi, khz, pc, ant, size, epc in rows]


def vendor_cpu(
    url: str, tags: int, take: Callable[[Vendor], list[Any]] = Vendor.take_tags
) -> float:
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
        assert done.wait(120), f"the library delivered {seen[0]} of {tags} tags"
        return time.process_time() - began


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


def _contenders(url: str, tags: int, label: str) -> dict[str, tuple[int, Callable[[], float]]]:
    return {
        f"{label}: batches()": (tags, lambda: asyncio.run(driver_cpu(url, tags, True))),
        f"{label}: async for tag": (tags, lambda: asyncio.run(driver_cpu(url, tags, False))),
        f"{label}: vendor library": (tags, lambda: vendor_cpu(url, tags)),
    }


async def _pings(url: str) -> float:
    async with NurReader(url) as reader:
        began = time.perf_counter()
        for _ in range(PINGS):
            await reader.ping()
        return time.perf_counter() - began


def _vendor_pings(url: str) -> float:
    with vendor_library(url) as vendor:
        began = time.perf_counter()
        assert not any(vendor.Ping(None) for _ in range(PINGS))
        return time.perf_counter() - began


async def _idle_percent(url: str) -> float:
    async with NurReader(url) as reader, reader.inventory_stream():
        began = time.process_time()
        await asyncio.sleep(IDLE_SECONDS)
        return 100 * (time.process_time() - began) / IDLE_SECONDS


def main() -> None:
    with feed(tags=TAGS) as url, feed(tags=FEW_TAGS) as short:
        peers = {
            "100 tags: vendor library, unpacked by struct": (
                TAGS,
                lambda: vendor_cpu(url, TAGS, _unpacked),
            ),
            "100 tags: nurapy": (FEW_TAGS, lambda: nurapy_cpu(short, FEW_TAGS)),
        }
        batches, each, vendor, unpacked, nurapy = compare(
            _contenders(url, TAGS, "100 tags") | peers
        ).values()
    target("batches() against the vendor library", vendor / batches, least=1.25)
    target("batches() against nurapy", nurapy / batches, least=40)
    target("async for tag against the vendor library", vendor / each, least=0.85)
    target("async for tag against nurapy", nurapy / each, least=25)
    show("batches() against the library unpacked by struct", f"{unpacked / batches:.2f}")
    feeds: dict[str, dict[str, Any]] = {
        "acknowledged": {"tags": TAGS, "ack": True},
        "10 tags": {"tags": TAGS // 2, "size": 10},
        "1 tag": {"tags": FEW_TAGS, "size": 1},
        "inventory + read": {"tags": TAGS, "read": True},
        "pty": {"tags": TAGS, "pty": True},
    }
    for label, options in feeds.items():
        with feed(**options) as url:
            contenders = _contenders(url, options["tags"], label)
            if "read" in options:  # the vendor's library overruns its tag table on this feed
                contenders.popitem()
            compare(contenders)
    with feed(tags=0) as url:
        compare(
            {
                "ping round trip, by the wall clock": (PINGS, lambda: asyncio.run(_pings(url))),
                "the same by the vendor library": (PINGS, lambda: _vendor_pings(url)),
            }
        )
        target(
            "idle CPU in percent, streaming an empty field",
            asyncio.run(_idle_percent(url)),
            most=0.5,
        )
