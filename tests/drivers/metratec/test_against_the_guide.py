"""The driver against a reader that was written from the guide and the SDKs, not the simulator."""

import asyncio
import contextlib

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    CommandError,
    ConnectError,
    ConnectionLost,
    HardwareError,
    LockArea,
    MetratecReader,
    NoTagError,
    ReaderWarning,
    UnsupportedError,
)
from tests.drivers.metratec.guide_reader import GuideReader, Tag
from tests.support.clock import now, take, until
from tests.support.rigs import enter

pytestmark = pytest.mark.io


@contextlib.asynccontextmanager
async def opened(device, query="region=etsi", **options):
    async with device.served(query) as url, MetratecReader(url, **options) as reader:
        yield reader


def epcs(reads):
    return [read.epc.hex().upper() for read in reads]


async def reads_within(stream, seconds, then=None):
    reads = []
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            async for read in stream:
                reads.append(read)
                if then:
                    await then(read)
    return reads


@pytest.mark.parametrize(
    ("revision", "model", "firmware"),
    [
        ("DwarfG2_Mini   01000315", "DwarfG2_Mini", "3.15"),
        ("DwarfG2b_Mini  01000315", "DwarfG2b_Mini", "3.15"),
        ("DWARFG2_MINI_XR201000315", "DWARFG2_MINI_XR2", "3.15"),
        ("DwarfG2-XR v1.1 01000316", "DwarfG2-XR v1.1", "3.16"),
        ("PULSAR_MX      0100b315", "PULSAR_MX", "3.15"),
        ("PULSAR_MX       c316", "PULSAR_MX", "3.16"),
        ("DESKID_UHF      0315", "DESKID_UHF", "3.15"),
        ("DWARFG2 0315", "DWARFG2", "3.15"),
    ],
)
async def test_each_form_of_revision_connects(revision, model, firmware):
    async with opened(GuideReader(Tag("AAAA"), revision=revision)) as reader:
        assert (reader.info.model, reader.info.firmware) == (model, firmware)
        assert reader.info.max_power_dbm and epcs(await reader.inventory()) == ["AAAA"]


async def test_a_reader_without_rev_is_asked_for_its_firmware():
    async with opened(GuideReader(answers={"REV": "UCO", "RFW": "PULSAR_MX       0316"})) as reader:
        assert (await reader.system.revision()).firmware == (3, 16)


@pytest.mark.parametrize(
    ("answers", "said"),
    [
        ({"REV": "Pulsar, new\x1b"}, "Pulsar, new"),
        ({"REV": "0315"}, "REV: the reader answered"),
        ({"REV": "UER"}, "internal error"),
        ({"BRK": "UCO"}, "does not fit the command BRK"),
        ({"": "login:"}, "does not fit the command BRK"),
    ],
)
async def test_a_reply_that_makes_no_sense_is_not_called_silence(answers, said):
    with pytest.raises(ConnectError, match=said) as caught:
        await enter(opened(GuideReader(answers=answers)))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("refusal", ["ERROR\r\n", "\r\nERROR\r\n", "BRK\r\nERROR\r\n"])
async def test_the_newer_protocol_is_named_at_once(refusal):
    device, began = GuideReader(answers={"": refusal}), now()
    with pytest.raises(ConnectError, match=r"newer protocol .* not supported.* metratec-at\+"):
        await enter(opened(device))
    assert device.lines == ["BRK"] and now() - began < 5


@pytest.mark.parametrize("code", ["UPA", "NOS", "UCO"])
async def test_a_reader_without_rssi(code):
    device = GuideReader(Tag("AAAA"), Tag("BBBB", user="1234"), answers={"SET TRS": code})
    async with opened(device) as reader:
        with pytest.raises(UnsupportedError, match="SET TRS"):
            await reader.setup.set_rssi_report(True)
        assert [read.rssi for read in await reader.inventory()] == [None, None]
        await reader.setup.set_rssi_report(False)
        device.restart()
        assert await reader.read(Bank.USER, 0, 1, tag="BBBB") == b"\x12\x34"
        async with reader.inventory_stream() as stream:
            assert epcs(await take(stream, 3)) == ["AAAA", "BBBB", "AAAA"]
        assert (reader.stats.malformed, reader.stats.reconnects) == (0, 1)


@pytest.mark.parametrize("refused", ["SET EPC", "SET GTO", "RQV", "RIR", "RAP", "SAP", "HBT"])
async def test_a_reader_that_lacks_another_dispensable_command(refused):
    async with opened(GuideReader(Tag("AAAA"), answers={refused: "UPA"})) as reader:
        assert epcs(await reader.inventory()) == ["AAAA"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("revision", ["PULSAR_MX      01000315", "DWARFG2        01000315"])
@pytest.mark.parametrize(
    "command",
    [
        lambda reader, read: reader.ping(),
        lambda reader, read: reader.get_power(),
        lambda reader, read: reader.read(Bank.USER, 0, 1, tag=read),
    ],
)
async def test_only_new_with_a_command_in_the_loop(revision, command):
    device = GuideReader(Tag("AAAA"), Tag("BBBB"), revision=revision)
    async with opened(device) as reader:
        modes = set(device.modes)
        async with reader.inventory_stream(only_new=True) as stream:
            reads = await reads_within(stream, 2, lambda read: command(reader, read))
            device.tags.append(Tag("CCCC"))
            assert epcs(reads + await take(stream)) == ["AAAA", "BBBB", "CCCC"]
        assert not device.field_on and device.modes == modes


@pytest.mark.slow
async def test_only_new_with_a_full_buffer():
    device = GuideReader(Tag("AAAA"), Tag("BBBB"))
    async with opened(device) as reader, reader.inventory_stream(only_new=True, buffer=1) as stream:
        await until(lambda: device.lines[-1] == "BRK")
        assert epcs(await reads_within(stream, 2)) == ["AAAA", "BBBB"]


@pytest.mark.parametrize("ending", ["leave", "close"])
@pytest.mark.parametrize("paused", [False, True])
async def test_the_field_that_only_new_holds_ends_with_its_stream(ending, paused):
    device = GuideReader(Tag("AAAA"))
    async with opened(device) as reader:
        async with reader.inventory_stream(only_new=True, buffer=1 if paused else 99):
            await reader.ping()
            await asyncio.sleep(0.2)
            assert device.field_on and device.lines[-1].startswith("BRK" if paused else "CNR")
            if ending == "close":
                await reader.close()
        assert not device.field_on and device.lines[-2:] == ["BRK", "SRI OFF"]


@pytest.mark.parametrize("named_by", ["read", "stale read", "epc", "any"])
async def test_a_tag_behind_one_port_of_a_multiplexer(named_by):
    tag = Tag("AAAA", ports=(2,), user="1234")
    device = GuideReader(tag)
    async with opened(device) as reader:
        await reader.set_antennas(range(4))
        (read,) = await reader.inventory()
        names = {"read": read, "stale read": read._replace(antenna=1), "epc": "AAAA"}
        name = names.get(named_by, ANY_TAG)
        for _ in range(4):
            assert await reader.read(Bank.USER, 0, 1, tag=name) == b"\x12\x34"
        (result,) = await reader.tags.read(Bank.USER, 0, 1, tag=name)
        assert result.antenna == 2
        await reader.lock(LockArea.USER | LockArea.EPC, tag=name)
        await reader.kill(tag=name, password=1)
        await reader.write_epc("BBBB", tag=name)
        assert [change[:3] for change in tag.changes] == ["LCK", "LCK", "KIL", "WDT"]
        assert epcs(await reader.inventory()) == ["BBBB"] and device.port_count == 4


async def test_a_reads_own_antenna_spares_the_search():
    device = GuideReader(Tag("AAAA", ports=(2,)))
    async with opened(device) as reader:
        await reader.set_antennas(range(4))
        await reader.read(Bank.USER, 0, 1, tag=(await reader.inventory())[0])
        assert {line for line in device.lines if line.startswith("SAP MAN")} == {"SAP MAN 2"}


async def test_tags_behind_several_ports_are_each_written_once():
    device = GuideReader(Tag("AAAA", ports=(0, 1)), Tag("AABB", ports=(3,)))
    async with opened(device) as reader:
        await reader.set_antennas(range(4))
        found = await reader.tags.inventory(tag=ANY_TAG)
        assert [result.antenna for result in found] == [0, 1, 3]
        with pytest.raises(CommandError, match="2 tags match"):
            await reader.write_epc("CCCC", tag="AA")
        with pytest.raises(NoTagError):
            await reader.write(Bank.USER, 0, "1111", tag="DDDD")
        await reader.write(Bank.USER, 0, "2222", tag="AA")
        assert [tag.changes for tag in device.tags] == [["WDT USR 0 2222"]] * 2


async def test_a_reader_that_was_left_multiplexing():
    device = GuideReader(Tag("AAAA"), Tag("BBBB", ports=(3,)))
    device.port_count, device.next_port = 4, 2
    async with opened(device) as reader:
        for turn in range(4):
            assert [read.antenna for read in await reader.inventory()] == [0, 3]
            assert await reader.read(Bank.USER, 0, 1, tag="BBBB")
            if turn == 1:
                device.restart()


async def test_multiplexing_that_the_reader_does_not_own_up_to_is_ended():
    device = GuideReader(Tag("AAAA"), answers={"RAP": "00"})
    device.port_count = 4
    async with opened(device) as reader:
        assert [len(await reader.inventory()) for _ in range(4)] == [1] * 4


async def test_a_reader_that_was_left_on_one_port_stays_there():
    device = GuideReader(Tag("AAAA", ports=(2,)))
    device.port = 2
    async with opened(device) as reader:
        assert epcs(await reader.inventory()) == ["AAAA"]
        assert not any(line.startswith("SAP") for line in device.lines)


@pytest.mark.parametrize("answer", ["AUT 3 4 ARP", "AUT 3 16", "AUT 3", "MAN 3", "MAN 3 ARP", "03"])
async def test_each_form_of_the_antenna_port(answer):
    async with opened(GuideReader(answers={"RAP": answer})) as reader:
        assert await reader.rf.get_antenna() == 3


@pytest.mark.parametrize(
    "write",
    [
        lambda reader: reader.write_epc("BBBB", tag="AAAA"),
        lambda reader: reader.write_epc("BBBB" * 31, tag="AAAA"),
        lambda reader: reader.write(Bank.EPC, 2, "BBBB", tag="AAAA"),
        lambda reader: reader.tags.write(Bank.EPC, 2, "BBBB", tag="AAAA"),
        lambda reader: reader.tags.write_epc_length(1, tag="AAAA"),
        lambda reader: enter(reader.continuous.write(Bank.EPC, 2, "BBBB", tag="AAAA")),
        lambda reader: reader.raw("WDT EPC 2 BBBB"),
    ],
)
async def test_a_new_epc_is_found_while_the_field_is_kept_on(write):
    device = GuideReader(Tag("AAAA"))
    async with opened(device) as reader:
        await reader.rf.set_field(True)
        await write(reader)
        assert device.tags[0].changes and device.field_on
        assert len(await reader.inventory()) == 1


async def test_firmware_3_gets_no_slot():
    device = GuideReader()
    async with opened(device) as reader:
        device.lines.clear()
        await reader.setup.set_profile(0, rx_gain=1)
        await reader.setup.save_profile(0)
        await reader.setup.load_profile(0)
        await reader.set_region("fcc", ignore_antenna=True)
        assert device.lines == ["CFG RXG 1", "CFG SPE", "CFG LPE", "STD FCC AWI"]
        assert (await reader.setup.get_profile(0)).power_dbm == 27
        with pytest.raises(UnsupportedError, match="no profile 1"):
            await reader.setup.set_profile(1, rx_gain=1)
        device.answers["STD ETS AWI"] = "UPA"
        await reader.set_region("etsi", ignore_antenna=True)
        assert device.region == "ETS"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("query", ["", "region=etsi", "region=etsi&crc=on"])
@pytest.mark.parametrize(
    "call",
    [
        lambda reader: reader.ping(),
        lambda reader: reader.get_power(),
        lambda reader: reader.inventory(),
        lambda reader: reader.rf.set_field(True),
        lambda reader: reader.write(Bank.USER, 0, "1111", tag="AAAA"),
        lambda reader: reader.raw("RQV"),
        lambda reader: take(aiter(reader.inventory_stream())),
        lambda reader: asyncio.sleep(8),
    ],
)
async def test_a_silent_restart_is_noticed_before_the_radio_comes_on(query, call):
    device = GuideReader(Tag("AAAA"))
    device.stored_region = device.region = "ETS"
    async with opened(device, query) as reader:
        await reader.set_power(15)
        device.restart()
        await call(reader)
        assert device.power == 15 and device.powers_sent_at <= {15}
        assert (reader.stats.reconnects, reader.stats.timeouts) == (1, 0)


async def test_a_silent_restart_ends_a_reader_that_may_not_reconnect():
    device = GuideReader()
    async with opened(device, reconnect=False) as reader:
        device.restart()
        with pytest.raises(ConnectionLost, match="restarted unannounced"):
            await reader.get_power()


async def test_one_lost_line_feed_is_no_restart():
    device = GuideReader()
    async with opened(device) as reader:

        def without_line_feed(*lines):
            del device.say
            device.modes.remove("EOF")
            device.say(*lines)
            device.modes.add("EOF")

        device.say = without_line_feed
        assert await reader.setup.get_q() == 6
        assert await reader.inventory() == [] and not reader.stats.reconnects


@pytest.mark.parametrize("remedy", ["mend", "ignore"])
async def test_a_bad_antenna_at_connect_can_be_examined(remedy):
    device = GuideReader(Tag("AAAA"), answers={"STD FCC": "ARH"})
    device.region = "ETS"  # from an earlier host, and not to be used
    async with device.served("region=fcc") as url:
        reader = MetratecReader(url)
        warnings = reader.notifications(ReaderWarning)
        async with reader:
            assert (await take(warnings))[0].status == "ARH"
            assert await reader.rf.reflected_power_dbm() == pytest.approx(20)
            for call in (reader.inventory, lambda: reader.rf.set_field(True)):
                with pytest.raises(HardwareError, match="antenna"):
                    await call()
            assert not device.powers_sent_at
            device.answers.clear()
            if remedy == "ignore":
                await reader.set_region("fcc", ignore_antenna=True)
            assert await reader.inventory() and device.region == "FCC"
            assert not reader.stats.reconnects
