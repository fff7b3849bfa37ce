"""A spool whose outboxes the test itself empties."""

import contextlib
import json
import logging
import sqlite3

from nur_async.services import Arrived, SpoolConfig
from nur_async.services.gateway.messages import message_of
from nur_async.services.gateway.outbox import Outbox
from nur_async.services.gateway.spool import Spool
from tests.support.clock import until
from tests.support.gateway import read

MIDNIGHT = 1_800_057_600  # 2027-01-16


@contextlib.asynccontextmanager
async def opened(path, *names, max_mb=1000):
    outboxes = [Outbox(name, 1, logging.getLogger("nur_async.test")) for name in names or ["mqtt"]]
    async with Spool(SpoolConfig(path, max_mb), outboxes) as spool:
        yield spool, *outboxes


def messages(*span):
    return [message_of(read(number), "g") for number in range(*span)]


def numbers(given):
    return [int(json.loads(message.payload)["epc"], 16) for message in given]


async def drain(outbox):
    taken = []
    while outbox.pending:
        await until(lambda: outbox.can_send or not outbox.pending)
        taken += outbox.take(outbox.pending)
        outbox.acknowledge(outbox.unacknowledged)
    return taken


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def arrival(number, **fields):
    """Make the message of an event for SGTIN serial `number`, at second `number` of its day."""
    epc = (0x3074257BF7194E4000000000 + number).to_bytes(12)
    given = {"epc": epc, "reader": "door", "antenna": 0, "time": MIDNIGHT + number} | fields
    event = given.pop("kind", Arrived)(data=None, reads=3, peak_rssi=-50, dwell=0.1, **given)
    return message_of(event, "g")
