"""The open assumptions about NUR readers. docs/departures.md lists them under these names."""

import asyncio
import math
from typing import TypeAlias
from urllib.parse import urlsplit

from nur_async._tasks import now
from nur_async.core.base import link_of
from nur_async.drivers.nur import empty_rounds
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire import inventory
from nur_async.drivers.nur.wire.accessory import AccessoryHardware
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.notifications import InventoryReport
from nur_async.drivers.nur.wire.setup import AutoPeriod, RssiRange
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import CommandError, NoTagError, SetupRejectedError, UnsupportedError
from nur_async.gen2 import Bank, Select, TagRead
from nur_async.services import udp_query
from nur_async.services.checking.examiner import NEEDS_A_TAG, Examiner, Outcome, Trial, either
from nur_async.services.checking.findings import Verdict, count_of, milliseconds

_Nur: TypeAlias = Examiner[NurReader]

_NO_HANDHELD = Verdict.UNTRIED, "this reader has no accessories"
_NO_SUCH_TAG = Select(Bank.TID, 0, bytes(8))
_PATIENCE = 2.0
_REQUESTS = 3
_ATTEMPTS = 5
_UNTIL_THE_NEXT_ROUND = 0.005
_BETWEEN_REQUESTS = 0.15  # longer than the reader rests after one
_OWN_STOP_WITHIN = 22.0
_UDP_SECONDS = 1.0
_STRONGER_THAN_ANY_TAG = RssiRange(-2, -1)


def link_to(reader: NurReader) -> NurLink:
    link = link_of(reader)
    assert isinstance(link, NurLink)
    return link


def _without_rests(link: NurLink) -> Fields:
    return {"auto_period": AutoPeriod.OFF} if link.setup.get("auto_period") else {}


async def borrow_steady_reports(link: NurLink) -> None:
    """Until the end of this operation, a stream reports each round and does not rest."""
    if loan := empty_rounds.override_for(link.setup) | _without_rests(link):
        await link.override_setup(loan)


async def _start_bare_stream(link: NurLink, select: Select | None) -> None:
    """One that the driver does not look after, until the end of this operation."""
    await link.send(inventory.CLEAR_BUFFER())
    stop = inventory.STOP_STREAM()
    link.radio.undo_later("trial", lambda: link.protocol.exchange(stop, insist=True))
    fields = inventory.select_fields(select) if select else None
    await link.send(inventory.START_STREAM(q=0, session=0, rounds=0, select=fields))


async def _acknowledgements(examiner: _Nur) -> Outcome:
    if not examiner.has_streamed:
        return examiner.without_a_stream
    reader = examiner.reader
    if not link_to(reader).scheduler.acknowledging:
        if not examiner.tags:  # there may have been no report at all
            return NEEDS_A_TAG
        return Verdict.DIFFERS, "reports ask for no ACK, so a command in a stream can cost a round"
    missed = reader.stats.missed
    return either(not missed, "reports ask for one, in sequence", f"{missed} numbers were skipped")


async def _empty_rounds(examiner: _Nur) -> Outcome:
    if not examiner.has_streamed:
        return examiner.without_a_stream
    reader, link = examiner.reader, link_to(examiner.reader)
    async with link.operation(), reader.notifications(InventoryReport) as reports:
        await borrow_steady_reports(link)
        await _start_bare_stream(link, _NO_SUCH_TAG)
        began = now()
        try:
            async with asyncio.timeout(_PATIENCE + _REQUESTS * examiner.round_seconds):
                for _ in range(_REQUESTS):
                    await anext(reports)
        except TimeoutError:
            return Verdict.DIFFERS, "they are not reported, so a dead stream is found more slowly"
        return (
            Verdict.OK,
            f"they are reported, one every {milliseconds((now() - began) / _REQUESTS)}",
        )


async def _safe_moment(examiner: _Nur) -> Outcome:
    if not examiner.has_streamed:
        return examiner.without_a_stream
    reader = examiner.reader
    async with examiner.streaming():
        before = reader.stats.lost_rounds
        for _ in range(_REQUESTS):
            await asyncio.sleep(_BETWEEN_REQUESTS)
            await reader.ping()
        lost = reader.stats.lost_rounds - before
    costly = f"{_REQUESTS} requests in a stream cost {count_of(lost, 'round')}"
    return either(not lost, "a request that goes with an ACK costs no round", costly)


async def _whole_acks(examiner: _Nur) -> Outcome:
    if generation_of(examiner.reader.capabilities) not in (Generation.NUR2, Generation.NUR3):
        return Verdict.UNTRIED, "it is about NUR2 and NUR3"
    if not examiner.has_streamed:
        return examiner.without_a_stream
    if not examiner.tags:
        return NEEDS_A_TAG
    link = link_to(examiner.reader)
    async with link.operation():
        antenna = next(iter(examiner.tags.values())).antenna
        await link.override_setup({"selected_antenna": antenna} | _without_rests(link))
        await _start_bare_stream(link, None)
        for _ in range(_ATTEMPTS):  # on a busy host the request can miss its round
            try:
                if await _round_outlasts_a_request(examiner):
                    return Verdict.OK, "the first request after an ACK lets the round finish"
            except TimeoutError:
                return NEEDS_A_TAG
    return Verdict.DIFFERS, "the first request after an ACK cancels the round, which is allowed for"


async def _round_outlasts_a_request(examiner: _Nur) -> bool:
    reader, patience = examiner.reader, _PATIENCE + examiner.round_seconds
    link = link_to(reader)
    async with reader.notifications(InventoryReport) as reports, asyncio.timeout(patience):
        await anext(reports)
    await asyncio.sleep(_UNTIL_THE_NEXT_ROUND)
    async with reader.notifications(InventoryReport) as meanwhile:
        await link.send(link.ping)
    return any([report.tags async for report in meanwhile])


async def _own_stop(examiner: _Nur) -> Outcome:
    if not examiner.has_streamed:
        return examiner.without_a_stream
    if examiner.duration < _OWN_STOP_WITHIN:
        return Verdict.UNTRIED, f"it needs a duration of {_OWN_STOP_WITHIN:g} s or more"
    restarts = examiner.reader.stats.restarts
    stopped = f"the stream stopped by itself and was started again {count_of(restarts, 'time')}"
    is_usual = 1 <= restarts <= math.ceil(examiner.duration / 20)
    return either(is_usual, stopped, stopped)


async def _rssi_filter(examiner: _Nur) -> Outcome:
    if not examiner.has_streamed:
        return examiner.without_a_stream
    if not examiner.tags:
        return NEEDS_A_TAG
    link = link_to(examiner.reader)
    link.require_fields(("inventory_rssi_filter",))
    async with link.operation():
        await link.override_setup({"inventory_rssi_filter": _STRONGER_THAN_ANY_TAG})
        if await _finds_a_tag(link):
            return Verdict.DIFFERS, "it hides no tag"
    async with link.operation():  # without the filter, lest something else has hidden them
        if await _finds_a_tag(link):
            return Verdict.OK, "it hides the tags outside its range"
    return NEEDS_A_TAG


async def _finds_a_tag(link: NurLink) -> bool:
    await link.send(inventory.CLEAR_BUFFER())
    await link.exchange(inventory.INVENTORY(q=0, session=0, rounds=0), Status.NO_TAG)
    return bool((await link.exchange(inventory.TAKE_TAGS(), Status.NO_TAG)).payload)


async def _whole_bank(examiner: _Nur) -> Outcome:
    reader, tag = examiner.reader, examiner.readable_tag
    if generation_of(reader.capabilities) not in (Generation.NUR2, Generation.NUR3):
        return Verdict.UNTRIED, "it is about NUR2 and NUR3"
    if tag is None:
        return examiner.without_a_readable_tag
    try:
        at_once = await reader.tags.read_all(Bank.TID, tag=tag)
    except NoTagError:
        if not await _still_answers(reader, tag):
            return NEEDS_A_TAG
        raise
    words = len(at_once) // 2
    is_same = words and await reader.read(Bank.TID, 0, words, tag=tag) == at_once
    return either(
        is_same, f"it gives {words} words of TID", "it gives other data than a plain read"
    )


async def _still_answers(reader: NurReader, tag: TagRead) -> bool:
    try:
        await reader.read(Bank.TID, 0, 2, tag=tag)
    except NoTagError:
        return False
    return True


async def _old_power_range(examiner: _Nur) -> Outcome:
    link = link_to(examiner.reader)
    if link.capabilities:
        return Verdict.UNTRIED, "this reader states its own range"
    weakest = link.power_scale.power_steps - 1
    async with link.operation():
        try:
            await link.override_setup({"tx_level": weakest})
        except SetupRejectedError:
            return Verdict.DIFFERS, f"it refuses level {weakest}"
    return Verdict.OK, f"it takes level {weakest}; only a meter tells whether that is 8 dBm"


async def _accessory_replies(examiner: _Nur) -> Outcome:
    accessory = examiner.reader.accessory
    if not await accessory.is_present():
        return _NO_HANDHELD
    version, battery = await accessory.version(), await accessory.battery()
    charge = "unknown" if battery.percent is None else f"{battery.percent} %"
    message = f"the firmware is {version.application} {version.details}, and the charge {charge}"
    return either(version.bootloader and (battery.percent or 0) <= 100, message, message)


async def _no_barcode(examiner: _Nur) -> Outcome:
    accessory = examiner.reader.accessory
    if not await accessory.is_present():
        return _NO_HANDHELD
    if AccessoryHardware.IMAGER not in (await accessory.get_config()).hardware:
        return Verdict.UNTRIED, "this reader has no imager"
    if await accessory.read_barcode(0.5) is not None:
        return Verdict.UNTRIED, "the imager saw a barcode; point it elsewhere"
    result = link_to(examiner.reader).barcode.result
    ending = f"status 0x{result.status:02X}" if result else "silence"
    message = f"a read that finds none ends in {ending}"
    return either(result and result.status == Status.NO_TAG, message, message)


async def _udp_query(examiner: _Nur) -> Outcome:
    try:
        network = await examiner.reader.system.get_network()
    except (CommandError, UnsupportedError):
        return Verdict.UNTRIED, "this is no Ethernet reader"
    # Only the host that the user has named is asked, never one that a reply names.
    host = str(network.address)
    if urlsplit(examiner.reader.url.removeprefix("nur+")).hostname != host:
        return Verdict.UNTRIED, f"it needs the reader's own address in the URL, tcp://{host}"
    answers = await udp_query.ask(udp_query.routes_to([host]), _UDP_SECONDS, strict=True)
    is_known = any(answer.reader.mac == network.mac for answer in answers)
    return either(is_known, "the reader answers it", "no answer; it may take only a broadcast")


TRIALS: dict[str, Trial] = {
    "acknowledgements": _acknowledgements,
    "empty rounds": _empty_rounds,
    "safe moment": _safe_moment,
    "whole ACKs": _whole_acks,
    "own stop": _own_stop,
    "RSSI filter": _rssi_filter,
    "whole-bank read": _whole_bank,
    "old power range": _old_power_range,
    "accessory replies": _accessory_replies,
    "no barcode": _no_barcode,
    "UDP query": _udp_query,
}
UNTRIABLE = {
    "DTR": "the driver always turns it on",
    "trigger": "it needs a hand on the trigger; `nur events` shows what comes",
    "tag commands": "they need special chips, and most of them write to the tag",
    "Gen2X on the air": "it needs Gen2X tags",
    "tuning": "it changes the radio's match; `nur antennas --tune` tries it",
    "firmware update": "it writes to flash",
}
