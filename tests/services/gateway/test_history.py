"""The history of events, in both forms of the queue."""

import contextlib
import json
import random
import shutil
import threading

import pytest

from nur_async.services import Arrived, Departed, encode_epc
from nur_async.services.gateway import history
from nur_async.services.gateway.history import History, Query
from nur_async.services.gateway.outbox import EventQueue
from tests.support.clock import until
from tests.support.spool import MIDNIGHT, arrival, drain, messages, numbers, opened, query


@pytest.fixture(params=["memory", "spool"])
async def queue(request, path):
    async with contextlib.AsyncExitStack() as stack:
        if request.param == "memory":
            yield await stack.enter_async_context(EventQueue([], keeps_history=True))
        else:
            yield (await stack.enter_async_context(opened(path)))[0]


async def record(queue, made):
    end = queue.history.end + len(made)
    queue.record(made)
    await until(lambda: queue.history.end == end)


async def every_page(queue, **wanted):
    found, before = [], None
    while True:
        page = await queue.search(Query(before=before, **wanted))
        found += page.events
        if (before := page.next) is None:
            return found
        assert page.events


@pytest.mark.slow_after_first
async def test_any_search_finds_what_a_plain_filter_does(queue, monkeypatch):
    monkeypatch.setattr(history, "_EVENTS_PER_SCAN", 300)
    monkeypatch.setattr(history, "_SEARCH_SECONDS", 0)
    chance = random.Random(1)
    epcs = [
        encode_epc("urn:epc:tag:sgtin-96:1.0614141.812345.1"),
        encode_epc("urn:epc:tag:sgtin-96:1.0614141.812346.1"),
        encode_epc("urn:epc:tag:sscc-96:0.0614141.1234567890"),
        b"\xab\xcd",
        b"",
    ]
    made = [
        arrival(
            number,
            epc=chance.choice(epcs),
            kind=chance.choice([Arrived, Departed]),
            zone=chance.choice([None, "dock", 'it\'s "1"', "1"]),
            time=MIDNIGHT + number % 1500,  # the clock steps back
        )
        for number in range(2600)
    ]
    for part in (made[:7], made[7:1300], made[1300:]):
        await record(queue, part)
    events = [json.loads(message.payload) for message in made]
    values = [one | (one["gs1"] or {}) | {"kind": one["event"]} for one in events]
    for _ in range(40):
        sample = chance.choice(values)
        names = [name for name in history.FILTERS if sample.get(name) is not None]
        equals = {name: sample[name] for name in chance.sample(names, chance.randrange(3))}
        low, high = sorted(chance.sample(range(1600), 2))
        expected = [
            made[number].payload
            for number in reversed(range(len(made)))
            if equals.items() <= values[number].items() and low <= number % 1500 < high
        ]
        times = {"since": MIDNIGHT + low, "until": MIDNIGHT + high}
        limit = chance.choice([33, 1000])
        assert await every_page(queue, equals=equals, limit=limit, **times) == expected


async def test_the_oldest_go_past_the_bound(queue, monkeypatch):
    monkeypatch.setattr(history, "MAX_EVENTS", 1000)
    await record(queue, made := [arrival(number) for number in range(2500)])
    found = await every_page(queue)
    assert 700 <= len(found) == queue.history.events <= 1000
    assert found == [message.payload for message in reversed(made[-len(found) :])]
    assert queue.history.oldest_time == MIDNIGHT + 2500 - len(found)


async def test_a_page_of_large_events_ends_early(queue, monkeypatch):
    monkeypatch.setattr(history, "MAX_PAGE_BYTES", 1)
    await record(queue, [arrival(number) for number in range(3)])
    assert len((await queue.search(Query())).events) == 1
    assert len(await every_page(queue)) == 3


async def test_a_search_runs_off_the_event_loop(queue, monkeypatch):
    threads, search = [], History.search

    def watched(*arguments):
        threads.append(threading.current_thread())
        search(*arguments)

    monkeypatch.setattr(History, "search", watched)
    await queue.search(Query())
    assert threads and threading.current_thread() not in threads


async def test_a_spool_keeps_it_over_a_restart_and_says_what_is_damaged(path):
    made = [arrival(number) for number in range(120)]
    async with opened(path) as (spool, _):
        spool.record(made[:100])
    query(path, "UPDATE history_blocks SET lines = substr(lines, 1, 99) WHERE first = 0")
    async with opened(path) as (spool, _):
        await record(spool, made[100:])
        page = await spool.search(Query(limit=1000))
    assert page.events == [message.payload for message in reversed(made[50:])]
    assert page.damaged == 50


@pytest.mark.parametrize("bound", ["max_mb", "disk"])
@pytest.mark.slow
async def test_it_never_displaces_an_undelivered_event(path, bound, monkeypatch, caplog):
    def usage(_):
        used = sum(file.stat().st_size for file in path.parent.iterdir())
        return shutil._ntuple_diskusage(1_700_000, used, max(1_700_000 - used, 0))

    if bound == "disk":
        monkeypatch.setattr(shutil, "disk_usage", usage)
    async with opened(path, max_mb=1 if bound == "max_mb" else 1000) as (spool, outbox):
        for start in range(0, 5000, 250):
            await record(spool, [arrival(number) for number in range(start, start + 250)])
        assert spool.history.size > 500_000 and spool.used_bytes < 100_000
        for start in range(0, 14_000, 500):
            spool.append(messages(start, start + 500))
            await record(spool, [arrival(start)])
        assert spool.history.size < 200_000 and not spool.error
        assert numbers(await drain(outbox)) == list(range(14_000))
    assert bound == "disk" or path.stat().st_size <= 1_000_000
    assert "full" not in caplog.text
