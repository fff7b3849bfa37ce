"""The open assumptions about NUR readers. docs/departures.md lists them under these names."""

import asyncio
import math
from typing import TypeAlias
from urllib.parse import urlsplit

from nur_async._tasks import now
from nur_async.core.base import link_of
from nur_async.core.checks import NEEDS_A_TAG, Checks, Outcome, Trial, ok_or_differs
from nur_async.core.findings import Verdict, count_of, milliseconds
from nur_async.drivers.nur import discovery, empty_rounds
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

_NurChecks: TypeAlias = Checks[NurReader]

_NO_HANDHELD = Verdict.UNTRIED, "this reader has no accessories"
_NO_SUCH_TAG = Select(Bank.TID, 0, bytes(8))
_REPORT_TIMEOUT = 2.0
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


async def override_for_steady_reports(link: NurLink) -> None:
    """Make a stream report each round without resting, until this operation ends."""
    if changes := empty_rounds.override_for(link.setup) | _without_rests(link):
        await link.override_setup(changes)


async def _start_unmanaged_stream(link: NurLink, select: Select | None) -> None:
    """Start a stream that the driver does not manage. It stops when this operation ends."""
    await link.send(inventory.CLEAR_BUFFER())
    stop = inventory.STOP_STREAM()
    link.radio.undo_later("trial", lambda: link.protocol.exchange(stop, insist=True))
    fields = inventory.select_fields(select) if select else None
    await link.send(inventory.START_STREAM(q=0, session=0, rounds=0, select=fields))


async def _acknowledgements(checks: _NurChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    reader = checks.reader
    if not link_to(reader).scheduler.acknowledging:
        if not checks.tags:  # there may have been no report at all
            return NEEDS_A_TAG
        return Verdict.DIFFERS, "reports ask for no ACK, so a command in a stream can cost a round"
    missed = reader.stats.missed
    return ok_or_differs(
        not missed, "reports ask for one, in sequence", f"{missed} numbers were skipped"
    )


async def _empty_rounds(checks: _NurChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    reader, link = checks.reader, link_to(checks.reader)
    async with link.operation(), reader.notifications(InventoryReport) as reports:
        await override_for_steady_reports(link)
        await _start_unmanaged_stream(link, _NO_SUCH_TAG)
        began = now()
        try:
            async with asyncio.timeout(_REPORT_TIMEOUT + _REQUESTS * checks.round_seconds):
                for _ in range(_REQUESTS):
                    await anext(reports)
        except TimeoutError:
            return Verdict.DIFFERS, "they are not reported, so a dead stream is found more slowly"
        return (
            Verdict.OK,
            f"they are reported, one every {milliseconds((now() - began) / _REQUESTS)}",
        )


async def _safe_moment(checks: _NurChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    reader = checks.reader
    async with checks.streaming():
        before = reader.stats.lost_rounds
        for _ in range(_REQUESTS):
            await asyncio.sleep(_BETWEEN_REQUESTS)
            await reader.ping()
        lost = reader.stats.lost_rounds - before
    costly = f"{_REQUESTS} requests in a stream cost {count_of(lost, 'round')}"
    return ok_or_differs(not lost, "a request that goes with an ACK costs no round", costly)


async def _whole_acks(checks: _NurChecks) -> Outcome:
    if generation_of(checks.reader.capabilities) not in (Generation.NUR2, Generation.NUR3):
        return Verdict.UNTRIED, "it is about NUR2 and NUR3"
    if not checks.has_streamed:
        return checks.without_a_stream
    if not checks.tags:
        return NEEDS_A_TAG
    link = link_to(checks.reader)
    async with link.operation():
        antenna = next(iter(checks.tags.values())).antenna
        await link.override_setup({"selected_antenna": antenna} | _without_rests(link))
        await _start_unmanaged_stream(link, None)
        for _ in range(_ATTEMPTS):  # on a busy host the request can miss its round
            try:
                if await _round_outlasts_a_request(checks):
                    return Verdict.OK, "the first request after an ACK lets the round finish"
            except TimeoutError:
                return NEEDS_A_TAG
    return Verdict.DIFFERS, "the first request after an ACK cancels the round, which is allowed for"


async def _round_outlasts_a_request(checks: _NurChecks) -> bool:
    reader, timeout = checks.reader, _REPORT_TIMEOUT + checks.round_seconds
    link = link_to(reader)
    async with reader.notifications(InventoryReport) as reports, asyncio.timeout(timeout):
        await anext(reports)
    await asyncio.sleep(_UNTIL_THE_NEXT_ROUND)
    async with reader.notifications(InventoryReport) as meanwhile:
        await link.send(link.ping)
    return any([report.tags async for report in meanwhile])


async def _own_stop(checks: _NurChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    if checks.duration < _OWN_STOP_WITHIN:
        return Verdict.UNTRIED, f"it needs a duration of {_OWN_STOP_WITHIN:g} s or more"
    restarts = checks.reader.stats.restarts
    stopped = f"the stream stopped by itself and was started again {count_of(restarts, 'time')}"
    is_usual = 1 <= restarts <= math.ceil(checks.duration / 20)
    return ok_or_differs(is_usual, stopped, stopped)


async def _rssi_filter(checks: _NurChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    if not checks.tags:
        return NEEDS_A_TAG
    link = link_to(checks.reader)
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


async def _whole_bank(checks: _NurChecks) -> Outcome:
    reader, tag = checks.reader, checks.readable_tag
    if generation_of(reader.capabilities) not in (Generation.NUR2, Generation.NUR3):
        return Verdict.UNTRIED, "it is about NUR2 and NUR3"
    if tag is None:
        return checks.without_a_readable_tag
    try:
        at_once = await reader.tags.read_all(Bank.TID, tag=tag)
    except NoTagError:
        if not await _still_answers(reader, tag):
            return NEEDS_A_TAG
        raise
    words = len(at_once) // 2
    is_same = words and await reader.read(Bank.TID, 0, words, tag=tag) == at_once
    return ok_or_differs(
        is_same, f"it gives {words} words of TID", "it gives other data than a plain read"
    )


async def _still_answers(reader: NurReader, tag: TagRead) -> bool:
    try:
        await reader.read(Bank.TID, 0, 2, tag=tag)
    except NoTagError:
        return False
    return True


async def _old_power_range(checks: _NurChecks) -> Outcome:
    link = link_to(checks.reader)
    if link.capabilities:
        return Verdict.UNTRIED, "this reader states its own range"
    weakest = link.power_scale.power_steps - 1
    async with link.operation():
        try:
            await link.override_setup({"tx_level": weakest})
        except SetupRejectedError:
            return Verdict.DIFFERS, f"it refuses level {weakest}"
    return Verdict.OK, f"it takes level {weakest}; only a meter tells whether that is 8 dBm"


async def _accessory_replies(checks: _NurChecks) -> Outcome:
    accessory = checks.reader.accessory
    if not await accessory.is_present():
        return _NO_HANDHELD
    version, battery = await accessory.version(), await accessory.battery()
    charge = "unknown" if battery.percent is None else f"{battery.percent} %"
    message = f"the firmware is {version.application} {version.details}, and the charge {charge}"
    return ok_or_differs(version.bootloader and (battery.percent or 0) <= 100, message, message)


async def _no_barcode(checks: _NurChecks) -> Outcome:
    accessory = checks.reader.accessory
    if not await accessory.is_present():
        return _NO_HANDHELD
    if AccessoryHardware.IMAGER not in (await accessory.get_config()).hardware:
        return Verdict.UNTRIED, "this reader has no imager"
    if await accessory.read_barcode(0.5) is not None:
        return Verdict.UNTRIED, "the imager saw a barcode; point it elsewhere"
    result = link_to(checks.reader).barcode.result
    ending = f"status 0x{result.status:02X}" if result else "silence"
    message = f"a read that finds none ends in {ending}"
    return ok_or_differs(result and result.status == Status.NO_TAG, message, message)


async def _udp_query(checks: _NurChecks) -> Outcome:
    try:
        network = await checks.reader.system.get_network()
    except (CommandError, UnsupportedError):
        return Verdict.UNTRIED, "this is no Ethernet reader"
    # Only the host that the user has named is asked, never one that a reply names.
    host = str(network.address)
    if urlsplit(checks.reader.url.removeprefix("nur+")).hostname != host:
        return Verdict.UNTRIED, f"it needs the reader's own address in the URL, tcp://{host}"
    answers = await discovery.ask(discovery.routes_to([host]), _UDP_SECONDS, strict=True)
    is_known = any(answer.reader.mac == network.mac for answer in answers)
    return ok_or_differs(
        is_known, "the reader answers it", "no answer; it may take only a broadcast"
    )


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
