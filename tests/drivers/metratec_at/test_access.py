"""Tag access in pieces of 16 bytes, on a reader that acts on every match and takes no password."""

import contextlib
import logging

import pytest

from nur_async import (
    ANY_TAG,
    CommandError,
    LockArea,
    LockState,
    MetratecAtReader,
    NoTagError,
    NurError,
    PartialWriteError,
    ProtocolError,
    SeveralTagsError,
    TagError,
    TagErrorCode,
    TagRead,
    UnsupportedError,
)
from tests.support.cases import sampled

BLANK = "300833B2DDD9014000000000"
NO_SERIAL = "E2001050"


def reply(name, *values):
    return "/|" + "/".join(f"+{name}: {value}" for value in values) + "/|/|OK/|"


def sent(sim, start):
    return [line for line in sim.lines if line.startswith(start)]


async def test_addresses_count_bytes_and_pieces_have_16(at, sim):
    tag = sim.field.add("AAAA", user=bytes(400))
    await at.write("user", 0xA0, "AB" * 18, tag=ANY_TAG)
    assert sent(sim, "AT+WRT") == [f"AT+WRT=USR,320,{'AB' * 16}", "AT+WRT=USR,336,ABAB"]
    assert await at.read("epc", 0, 12, tag=ANY_TAG) == tag.memory[1][:24]
    assert sent(sim, "AT+READ")[-3:] == ["AT+READ=PC,0,2", "AT+READ=EPC,0,16", "AT+READ=EPC,16,4"]


@pytest.mark.parametrize(
    ("statuses", "written", "code"),
    [
        (["ERROR", "OK", "OK"], 8, TagErrorCode.NON_SPECIFIC),
        (["OK", "INSUFFICIENT POWER", "OK"], 9, TagErrorCode.LOW_POWER),
        (["OK", "OK", "MEMORY OVERRUN"], 10, TagErrorCode.MEMORY_OVERRUN),
    ],
)
async def test_every_words_status_counts(at, sim, statuses, written, code):
    sim.field.add("AAAA")
    sim.answer("AT+WRT=USR,16", reply("WRT", *(f"AAAA,{status}" for status in statuses)))
    with pytest.raises(PartialWriteError, match=f"{written} of 11 words") as caught:
        await at.write("user", 0, "11" * 22, tag="AAAA")
    assert (caught.value.words_written, caught.value.code) == (written, code)


@pytest.mark.parametrize("held", ["111122223333", "111100000000"])
async def test_fewer_lines_than_words_are_settled_by_reading_back(at, sim, held):
    sim.field.add("AAAA", user=held)
    sim.answer("AT+WRT", reply("WRT", "AAAA,OK"))
    if held.endswith("3333"):
        await at.write("user", 0, "111122223333", tag="AAAA")
        return
    with pytest.raises(PartialWriteError, match="1 of 3 words"):
        await at.write("user", 0, "111122223333", tag="AAAA")


@pytest.mark.parametrize("text", ["/|OK/|", "/|+WRT: AAAA,OK/\xabWRT: AAAA,ERROR/|/|OK/|"])
async def test_a_damaged_reply_to_a_write_is_no_success(at, sim, text):
    sim.answer("AT+WRT", text)
    with pytest.raises(ProtocolError) as caught:
        await at.write("user", 0, "1111", tag="AAAA")
    assert caught.value.outcome_unknown and len(sent(sim, "AT+WRT")) == 1


async def test_the_length_is_not_written_after_a_failed_word(at, sim):
    tag = sim.field.add(BLANK)
    sim.answer("AT+WRT=EPC", reply("WRT", f"{BLANK},ERROR", f"{BLANK},OK"))
    with pytest.raises(TagError, match="0 of 3 words"):
        await at.write_epc("11112222", tag=BLANK)
    assert not sent(sim, "AT+WRT=PC") and tag.pc == 0x3000 and sim._state.mask is None


@pytest.mark.parametrize("tid", [None, NO_SERIAL])
@pytest.mark.parametrize("name", [BLANK, "30", TagRead(bytes.fromhex(BLANK))])
@pytest.mark.parametrize("words", [2, 6, 20])
async def test_a_new_epc_reaches_one_tag_in_every_piece(at, sim, tid, name, words):
    tag, other = sim.field.add(BLANK, tid=tid), sim.field.add("AB00", tid=NO_SERIAL)
    epc = bytes([0xAB, *range(1, 2 * words)])
    await at.write_epc(epc, tag=name)
    assert (tag.epc, other.epc) == (epc, b"\xab\x00")


async def test_a_write_stops_when_its_mask_would_reach_another_tag(at, sim):
    sim.field.add(BLANK, tid=NO_SERIAL)
    other = sim.field.add("AB" * 20, tid=NO_SERIAL)
    with pytest.raises(PartialWriteError, match="another tag starts"):
        await at.write_epc("AB" * 16 + "CD" * 4, tag=BLANK)
    assert other.epc == b"\xab" * 20


@pytest.mark.parametrize("antennas", [(0, 0), (0, 2)])
async def test_twins_never_get_one_epc_even_if_settings_hide_one(at, sim, antennas):
    tags = [
        sim.field.add(BLANK, antenna=antenna, min_power_dbm=needs)
        for antenna, needs in zip(antennas, (-10, 26), strict=True)
    ]
    await at.set_antennas(antennas)
    await at.setup.set(rssi_threshold=-50, session=2, target="a")
    assert len(await at.inventory()) == 1
    with pytest.raises(SeveralTagsError, match="2 tags"):
        await at.write_epc("AAAA", tag=BLANK)
    assert {tag.epc.hex().upper() for tag in tags} == {BLANK}
    assert (sim._state.session, sim._state.inventory[-1]) == ("2", "-50")


async def test_a_read_of_chips_without_serials_never_reaches_a_longer_epc(at, sim):
    tags = [sim.field.add(epc, tid=NO_SERIAL) for epc in ("AAAA0000", "AAAA")]
    await at.write("user", 0, "1111", tag=TagRead(tags[1].epc))
    assert [any(tag.user) for tag in tags] == [False, True]
    sim.answer("AT+MSK=PC", "/|OK/|")  # so the mask still lets both in
    with pytest.raises(SeveralTagsError, match="longer EPC"):
        await at.kill(tag=TagRead(tags[1].epc), password=1)


async def test_a_read_that_misses_its_tag_is_tried_again(at, sim):
    sim.field.add("AAAA")
    sim.answer("AT+READ", *[reply("READ", "<NO TAGS FOUND>")] * 2)
    assert await at.read("user", 0, 1, tag="AAAA") == bytes(2)
    with pytest.raises(NoTagError):
        await at.read("user", 0, 1, tag="BBBB")
    sim.answer("AT+READ", "/|+READ: <Read length too big>/|/|ERROR/|")
    with pytest.raises(CommandError, match="too big"):
        await at.read("user", 0, 1, tag="AAAA")


async def test_a_password_for_a_read_or_write_is_refused_and_nothing_is_unlocked(at, sim):
    tag = sim.field.add("AAAA", access_password=7)
    tag.locks[LockArea.USER] = LockState.SECURED
    for call in (
        at.read("user", 0, 1, tag="AAAA", password=7),
        at.write("user", 0, "1111", tag="AAAA", password=7),
        at.write_epc("BBBB", tag="AAAA", password=7),
    ):
        with pytest.raises(UnsupportedError, match=r"leave the password out.* takes no password"):
            await call
    assert sim.lines == []
    with pytest.raises(TagError, match=r"locked, and .* unlock the memory first"):
        await at.write("user", 0, "1111", tag="AAAA")


async def test_a_password_is_locked_only_by_the_command_that_must(at, sim):
    tag = sim.field.add("AAAA")
    await at.set_access_password(7, tag="AAAA")
    assert tag.locks[LockArea.ACCESS_PASSWORD] is LockState.OPEN
    await at.set_access_password(8, tag="AAAA", password=7)
    assert (tag.access_password, tag.locks[LockArea.ACCESS_PASSWORD]) == (8, LockState.SECURED)
    sim.answer("AT+WRT=RES", "/|ERROR/|")
    blank = sim.field.add("BBBB")
    await at.set_kill_password(9, tag="BBBB")
    assert blank.kill_password == 9


@pytest.mark.parametrize("state", LockState)
async def test_every_state_of_a_lock(at, sim, state):
    tag, areas = sim.field.add("AAAA", access_password=7), LockArea.USER | LockArea.KILL_PASSWORD
    tag.locks[LockArea.USER] = LockState.SECURED
    await at.lock(areas, state, tag="AAAA", password=7)
    assert [tag.locks[area] for area in (*areas, LockArea.EPC)] == [state, state, LockState.OPEN]


@pytest.mark.parametrize("sim", [{"echo": True}], indirect=True)
async def test_no_password_shows_in_an_echo_a_log_or_a_capture(sim, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "nur_async")
    sim.answer("ATE0", "/|ERROR/|")
    sim.field.add("AAAA")
    async with MetratecAtReader(sim.url, record=tmp_path / "capture") as reader:
        await reader.set_access_password("DEADC0DE", tag="AAAA")
        await reader.read("reserved", 0, 4, tag="AAAA")
        await reader.set_kill_password("0BADF00D", tag="AAAA", password="DEADC0DE")
        await reader.lock("user", "permanently_open", tag="AAAA", password="DEADC0DE")
        await reader.raw("AT+SRACT=deadc0de,0")
        await reader.raw("AT+PMACT=DEADC0DE,0,AAAA")
        sim.send("/|AT+KIML=0BADF00D/|+REAE: AAAA,OK,DEADC0DE/|+READ: AAAA,OK,DEADC0DE/|")
        await reader.kill(tag="AAAA", password="0BADF00D")
    shown = f"{caplog.text}{(tmp_path / 'capture').read_text()}".upper()
    assert "AT+KILL=********" in shown and "DEADC0DE" not in shown and "0BADF00D" not in shown


async def test_a_read_with_an_empty_epc_names_that_tag_alone(at, sim):
    tags = [sim.field.add("AAAA"), sim.field.add(b"")]
    await at.write_epc("BBBB", tag=(await at.inventory())[1])
    assert [tag.epc.hex() for tag in tags] == ["aaaa", "bbbb"]


@pytest.mark.parametrize("count", sampled(range(60), quick=range(0, 60, 4)))
async def test_a_restart_at_any_command_of_a_slow_write_spares_other_tags(at, sim, count):
    await at.set_antennas([0, 1])
    meant = sim.field.add("AAAA", antenna=1)
    others = [sim.field.add("BBBB", antenna=antenna) for antenna in (0, 1)]
    run, countdown = sim._run, iter(range(count, -1000, -1))

    def run_slowly(line):
        if not next(countdown):
            sim.reboot(0.3)
            return
        sim._state.sequence = [1, 2]  # this firmware keeps its antennas through a restart
        if line.startswith(("AT+INV", "AT+WRT")) and "INVS" not in line:
            sim.faults.inject("delay")
        run(line)

    sim._run = run_slowly
    with contextlib.suppress(NurError):
        await at.write("user", 0, "11" * 40, tag="AAAA")
        assert meant.user[:40] == b"\x11" * 40
    assert not any(any(tag.user) for tag in others)


@pytest.mark.parametrize("missed", ["AT+WRT=USR,0,", "AT+WRT=USR,16,"])
async def test_a_tag_that_misses_a_piece_fails_the_write(at, sim, missed):
    sim.field.add("AA01"), sim.field.add("AA02")
    sim.answer(missed, reply("WRT", *["AA01,OK"] * 8))
    with pytest.raises(PartialWriteError, match=r"AA02.* 8 of 16 words"):
        await at.write("user", 0, "11" * 32, tag="AA")


@pytest.mark.parametrize("lines", [["AA01,OK", "AA02,OK"], ["AA01,OK", "AA01,OK", "AA02,OK"]])
async def test_one_tags_lines_never_stand_in_for_anothers(at, sim, lines):
    sim.field.add("AA01", user="11112222")  # and the other has left after one word
    sim.answer("AT+WRT", reply("WRT", *lines))
    with pytest.raises(CommandError, match="did not confirm every word") as caught:
        await at.write("user", 0, "11112222", tag="AA")
    assert caught.value.outcome_unknown


@pytest.mark.parametrize("line", ["+ERR: <22: Invalid argument>", "+WRT: <Error (01 02 03 04)>"])
async def test_a_password_is_set_however_its_plain_write_is_refused(at, sim, line):
    tag = sim.field.add("AAAA")
    sim.answer("AT+WRT=RES", f"/|{line}/|/|ERROR/|")
    await at.set_access_password(7, tag="AAAA")
    assert tag.access_password == 7


@pytest.mark.parametrize("value", ["AAAA,OKDEADC0DE", "AAAA,OK-DEADC0DE", "AAAA,DEADC0DE"])
async def test_a_damaged_line_puts_no_password_in_an_error(at, sim, value):
    sim.answer("AT+READ", *[reply("READ", value)] * 2)
    with pytest.raises(ProtocolError) as caught:
        await at.read("reserved", 2, 2, tag="AAAA")
    assert "DEADC0DE" not in f"{caught.value} {vars(caught.value)}"
