"""A real broker on loopback, and a spool in front of it, for the gateway's benchmarks."""

import asyncio
import contextlib
import itertools
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from nur_async import TagRead
from nur_async.services.gateway.messages import Publishable, message_of
from nur_async.services.gateway.spool import Spool
from nur_async.sim.field import sgtin_96

BATCH = 100


@contextlib.contextmanager
def mosquitto(*settings: str) -> Iterator[int]:
    """Its port. Without `settings` it is as it comes."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        sys.exit("this benchmark needs mosquitto")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"listener {port} 127.0.0.1", "allow_anonymous true", *settings, ""]
        (path := Path(folder, "mosquitto.conf")).write_text("\n".join(lines))
        with subprocess.Popen([program, "-c", path], stderr=subprocess.DEVNULL) as broker:
            try:
                while not _listens(port):
                    assert broker.poll() is None, "mosquitto did not start"
                    time.sleep(0.05)
                yield port
            finally:
                broker.kill()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def reads(count: int) -> Iterator[TagRead]:
    """Each of a tag of its own."""
    began = time.time()
    for n in range(count):
        at = began + n // BATCH / 100
        yield TagRead(sgtin_96(1, n), -40 - n % 30, n % 4, 866_300, 0x3000, None, at, "door-1")


async def fill(spool: Spool, items: Iterable[Publishable]) -> None:
    """As a gateway does: a batch at a time."""
    source = iter(items)
    while batch := list(itertools.islice(source, BATCH)):
        spool.append([message_of(item, "bench") for item in batch])
        await spool.wait_for_room()
        await asyncio.sleep(0)
