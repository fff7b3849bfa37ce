import asyncio
import contextlib
import itertools
import json
import random
import shutil
import sys
from pathlib import Path

import pytest

from nur_async import Bank, LockArea, LockState, NoTagError, TagErrorCode, open_reader
from nur_async.services import decode_epc, encode_tags
from nur_async.sim import SimTag
from nur_async.sim.tag import Access, TagFault
from tests.support.cases import first_family_is_quick
from tests.support.clock import until
from tests.support.rigs import SIMULATORS, served

BLANK = bytes(12)
EPCS = [bytes.fromhex(f"3034257BF7194E40000000{number:02X}") for number in range(1, 13)]
SECRETS = {"access_password": 0x1A2B3C4D, "kill_password": 0x5E6F7081, "lock": True}
RELEASED_LOG = Path(__file__).with_name("encode-log-v1.jsonl")


class Bench:
    """An operator who presents the next tag of a pile whenever the job asks for one."""

    def __init__(self, sim, reader, log):
        self.sim, self.reader, self.log = sim, reader, log
        self.pile, self.used, self.steps = [], [], []

    def present(self, tag):
        self.used.append(self.sim.field.add(tag))
        return tag

    def _progress(self, step):
        self.steps.append(step)
        if step.kind == "waiting" and self.pile:
            self.present(self.pile.pop(0))

    async def run(self, epcs, **options):
        options = {"timeout": 5, "progress": self._progress} | options
        return await encode_tags(self.reader, epcs, log=self.log, **options)

    def said(self, kind):
        return [step.message for step in self.steps if step.kind == kind]


@contextlib.asynccontextmanager
async def bench_of(family, log):
    sim = SIMULATORS[family](0)
    async with served(sim, "memory") as url, open_reader(url) as reader:
        yield Bench(sim, reader, log)


@pytest.fixture
async def bench(family, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    async with bench_of(family, tmp_path / "job.log") as bench:
        yield bench


def blanks(count):
    return [SimTag(BLANK) for _ in range(count)]


def is_protected(tag):
    areas = (LockArea.EPC, LockArea.ACCESS_PASSWORD, LockArea.KILL_PASSWORD)
    secured = all(tag.locks[area] is LockState.SECURED for area in areas)
    return secured and (tag.access_password, tag.kill_password) == (0x1A2B3C4D, 0x5E6F7081)


@pytest.mark.slow_after_first
async def test_blank_labels_that_share_an_epc_each_get_their_own(bench):
    bench.pile = blanks(3)
    done = await bench.run(EPCS[:3], **SECRETS)
    assert [(tag.epc, tag.tid) for tag in bench.used] == [(tag.epc, tag.tid) for tag in done]
    assert [tag.epc for tag in done] == EPCS[:3] and all(map(is_protected, bench.used))
    assert [step.done for step in bench.steps if step.kind == "encoded"] == [1, 2, 3]
    assert "1A2B3C4D" not in bench.log.read_text().upper() + repr(bench.steps).upper()
    assert await bench.run(EPCS[:3], **SECRETS) == done


async def test_several_new_tags_are_left_alone(bench):
    tags = [bench.present(tag) for tag in blanks(3)]
    with pytest.raises(NoTagError, match="0 of 1 are done"):
        await bench.run(EPCS[:1], timeout=0.5)
    assert bench.said("several") == ["3 new tags are in view; leave only one"]
    assert {tag.epc for tag in tags} == {BLANK}


SHORT_TID, LONG_TID = "E200600301020304", "E28011058000" + "00" * 10 + "0001"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("epc", [BLANK, EPCS[0]])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("tid", [None, SHORT_TID, LONG_TID, "E2001050", "E2801105"])
async def test_two_tags_with_one_epc_are_left_alone_whatever_their_tids(bench, epc, order, tid):
    tags = [bench.present(tag) for tag in [SimTag(epc), SimTag(epc, tid=tid)][::order]]
    with pytest.raises(NoTagError, match="0 of 1 are done"):
        await bench.run(EPCS[:1], timeout=1)
    (said,) = bench.said("several")
    assert said.startswith("2 new tags" if epc == BLANK else "2 tags in view hold row 1's EPC")
    assert {tag.epc for tag in tags} == {epc} and "writing" not in bench.log.read_text()


@first_family_is_quick
async def test_an_unfinished_tag_waits_while_another_holds_its_epc(bench):
    shutil.copy(RELEASED_LOG, bench.log)
    bench.present(SimTag(BLANK, tid="E280110520000000000000A4"))
    bench.present(SimTag(EPCS[1]))
    with pytest.raises(NoTagError):
        await bench.run(EPCS[:2], timeout=1)
    assert bench.used[0].epc == BLANK and bench.said("several")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("tid", [SHORT_TID, "E2001050"])
async def test_a_refused_tag_in_view_does_not_hold_up_one_with_its_epc(bench, tid):
    bad, good = bench.pile = [SimTag(BLANK, tid=tid), SimTag(BLANK)]
    bad.locks[LockArea.EPC] = LockState.PERMANENTLY_LOCKED
    await bench.run(EPCS[:1])
    assert (bad.epc, good.epc) == (BLANK, EPCS[0])


@pytest.mark.parametrize("stopped", [False, True])
@first_family_is_quick
async def test_a_tag_that_refuses_the_lock_gets_its_pc_word_back(bench, monkeypatch, stopped):
    tag = bench.present(locked(LockArea.EPC, LockState.PERMANENTLY_OPEN))
    tag.memory[Bank.EPC][2:4] = b"\x31\xae"
    if stopped:
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(type(bench.reader), "lock", lambda *_, **__: 1 / 0)
            await bench.run(EPCS[:1], **SECRETS)
        assert (tag.pc, tag.epc) == (0x3000, EPCS[0])
    bench.pile = blanks(1)
    await bench.run(EPCS[:1], **SECRETS)
    assert (tag.pc, tag.epc) == (0x31AE, BLANK)


@pytest.mark.parametrize("comes_back", [False, True])
@first_family_is_quick
async def test_a_command_that_released_a_tag_can_be_run_again(bench, comes_back):
    tid = bench.present(SimTag(BLANK)).tid
    await bench.run(EPCS[:1])
    if not comes_back:
        bench.sim.field.clear()
        bench.present(SimTag(BLANK))
    done = await bench.run(EPCS[:1], release=[tid])
    bench.sim.field.clear()
    assert await bench.run(EPCS[:1], release=[tid]) == done


def locked(area, state=LockState.PERMANENTLY_LOCKED):
    tag = SimTag(BLANK)
    tag.locks[area] = state
    return tag


def small():
    tag = SimTag(BLANK[:8])
    del tag.memory[Bank.EPC][12:]
    return tag


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda power: SimTag(BLANK, min_power_dbm=power - 1), "too weak"),
        (lambda _: locked(LockArea.EPC), "it is locked"),
        (lambda _: locked(LockArea.EPC, LockState.PERMANENTLY_OPEN), "it is locked"),
        (lambda _: locked(LockArea.ACCESS_PASSWORD), "passwords are locked"),
        (lambda _: small(), "too small for an EPC of 96 bits"),
        (lambda _: SimTag("AAAA" * 6, tid="E2001050"), "no serial number"),
    ],
)
async def test_a_bad_tag_is_reported_and_its_number_goes_to_the_next(bench, make, reason):
    bad, good = bench.pile = [make(await bench.reader.get_power()), SimTag(BLANK)]
    before = bad.epc
    await bench.run(EPCS[:1], **SECRETS)  # with the bad one still in view
    assert (bad.epc, good.epc) == (before, EPCS[0])
    assert [reason in message for message in bench.said("refused")] == [True]


@first_family_is_quick
async def test_a_refused_tag_is_tried_again_after_it_was_away(bench):
    tag = bench.present(SimTag(BLANK, min_power_dbm=await bench.reader.get_power() - 1))
    job = asyncio.create_task(bench.run(EPCS[:1]))
    await until(lambda: bench.said("refused"))
    tag.min_power_dbm = 99
    await asyncio.sleep(1.5)
    tag.min_power_dbm = 0
    assert (await job)[0].tid == tag.tid


@pytest.mark.parametrize("tid", ["E200600301020304", "E28011058000" + "00" * 10 + "0001"])
@pytest.mark.slow_after_first
async def test_short_and_long_tids_name_their_tags(bench, tid):
    bench.pile = [SimTag(BLANK, tid=tid), SimTag(BLANK, tid=tid[:-1] + "9")]
    assert [tag.tid for tag in await bench.run(EPCS[:2])] == [tag.tid for tag in bench.used]


@first_family_is_quick
async def test_a_second_tag_with_the_same_tid_is_refused(bench):
    bench.pile = [SimTag(BLANK, tid="E280116000000000000000" + end) for end in ("01", "01", "02")]
    await bench.run(EPCS[:2])
    assert [tag.epc for tag in bench.used] == [EPCS[0], BLANK, EPCS[1]]


async def test_a_long_epc_is_written_and_the_iso_toggle_cleared(bench):
    tag = bench.present(SimTag(BLANK))
    tag.memory[Bank.EPC][2:4] = b"\x31\xae"
    await bench.run(["3674257BF6B7A659B2C2BF100000000000000000000000000000"])
    assert decode_epc(tag.epc, pc=tag.pc).serial == "32a/b"


async def test_a_tag_that_already_holds_a_listed_epc_keeps_it(bench):
    bench.present(SimTag(EPCS[1]))
    bench.present(SimTag(BLANK))
    await bench.run(EPCS[:2])
    assert [tag.epc for tag in bench.used] == [EPCS[1], EPCS[0]]


@pytest.mark.slow_after_first
async def test_only_the_present_password_opens_a_locked_tag(bench):
    tag = bench.present(SimTag(BLANK, access_password=SECRETS["access_password"]))
    tag.locks[LockArea.EPC] = LockState.SECURED
    with pytest.raises(NoTagError):
        await bench.run(EPCS[:1], timeout=0.5, **SECRETS)
    assert tag.epc == BLANK
    if bench.sim.family == "metratec-at":  # it can give no password, and unlocks nothing unasked
        with pytest.raises(NoTagError):
            await bench.run(EPCS[:1], timeout=0.5, password=SECRETS["access_password"])
        assert (tag.epc, tag.locks[LockArea.EPC]) == (BLANK, LockState.SECURED)
        assert "takes no password" in bench.said("refused")[-1]
        return
    await bench.run(EPCS[:1], password=SECRETS["access_password"])
    assert tag.epc == EPCS[0]


@pytest.mark.slow_after_first
async def test_a_tag_that_leaves_in_mid_write_keeps_its_number(bench, monkeypatch):
    first, second, write = SimTag(BLANK), SimTag(BLANK), Access.write

    def write_and_leave(access, *arguments):
        write(access, *arguments)
        monkeypatch.setattr(Access, "write", write)
        bench.sim.field.remove(access.tag)

    monkeypatch.setattr(Access, "write", write_and_leave)
    bench.pile = [first, second]
    with pytest.raises(NoTagError, match="1 of 2"):
        await bench.run(EPCS[:2], timeout=8)
    assert (first.epc, second.epc) == (EPCS[0], EPCS[1])
    assert first.tid.hex().upper() in bench.said("waiting")[-1]
    bench.pile = [third := SimTag(BLANK)]
    await bench.run(EPCS[:2], release=[first.tid])
    assert third.epc == EPCS[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("code", [TagErrorCode.LOW_POWER, TagErrorCode.NON_SPECIFIC])
@pytest.mark.parametrize("failures", [2, 4, 6])
async def test_a_tid_that_is_hard_to_read_skips_no_row(bench, monkeypatch, code, failures):
    read, left = Access.read, [failures]

    def faint(access, bank, address, words):
        if bank is Bank.TID and words > 4 and left[0]:
            left[0] -= 1
            raise TagFault(code)
        return read(access, bank, address, words)

    monkeypatch.setattr(Access, "read", faint)
    bench.present(SimTag(BLANK))
    await bench.run(EPCS[:1])
    with pytest.raises(NoTagError, match="1 of 2"):  # the first tag is not taken for a new one
        await bench.run(EPCS[:2], timeout=1)
    bench.pile = blanks(1)
    done = await bench.run(EPCS[:2])
    assert [tag.epc for tag in bench.used] == EPCS[:2]
    if code is TagErrorCode.LOW_POWER:
        assert [tag.tid for tag in done] == [tag.tid for tag in bench.used]


@pytest.mark.parametrize("recovers", [True, False])
@pytest.mark.slow_after_first
async def test_half_a_write_leaves_no_other_rows_epc_unnoticed(bench, monkeypatch, recovers):
    epcs = [bytes.fromhex(f"3034257BF7194E400001000{last}") for last in "01"]
    first, weak, last = bench.pile = blanks(3)
    write = Access.write

    def all_but_the_last_word(access, bank, address, data):
        if access.tag is not weak or (recovers and not any(data[2:])):
            return write(access, bank, address, data)
        if any(data[2:]):
            write(access, bank, address, data[:-2])
        raise TagFault(TagErrorCode.LOW_POWER)

    monkeypatch.setattr(Access, "write", all_but_the_last_word)
    await bench.run(epcs)
    assert (first.epc, last.epc, weak.epc) == (*epcs, BLANK if recovers else epcs[0])
    (said,) = bench.said("refused")
    assert ("also holds row 1's EPC, so destroy it" in said) == (not recovers)


@pytest.mark.slow_after_first
async def test_a_lost_link_is_ridden_out(bench, monkeypatch):
    write = Access.write

    def write_and_drop(access, *arguments):
        write(access, *arguments)
        monkeypatch.setattr(Access, "write", write)
        bench.sim.faults.inject("drop", on="replies")

    monkeypatch.setattr(Access, "write", write_and_drop)
    bench.pile = blanks(2)
    await bench.run(EPCS[:2], timeout=60)
    assert [tag.epc for tag in bench.used] == EPCS[:2] and bench.said("retrying")


async def stop_after(bench, requests, epcs):
    """Run until the reader has had this many requests. False if the job ended first."""

    class Requests(list):
        def append(self, request):
            super().append(request)
            if len(self) == requests:
                job.cancel()

    bench.sim.requests = Requests()
    job = asyncio.create_task(bench.run(epcs, **SECRETS))
    with contextlib.suppress(asyncio.CancelledError):
        await job
    bench.sim.requests = []
    return job.cancelled()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("step", [17, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("swapped", [pytest.param(False, marks=pytest.mark.slow), True])
async def test_a_stop_at_any_request_repeats_and_skips_nothing(bench, swapped, step):
    stops_in_doubt = 0
    for requests in itertools.count(1, step):
        bench.sim.field.clear()
        bench.log.unlink(missing_ok=True)
        bench.steps.clear()
        first, second = blanks(2)
        bench.pile = []
        bench.present(first)
        if not await stop_after(bench, requests, EPCS[:1]):
            break
        bench.pile, was_written = [second], first.epc == EPCS[0]
        if swapped:  # the tag in doubt comes back only after another has been encoded
            bench.sim.field.clear()
            bench.pile.append(first)
        done = await bench.run(EPCS[:2], **SECRETS)
        assert {tag.tid: tag.epc for tag in done} == {t.tid: t.epc for t in (first, second)}
        assert is_protected(first) and is_protected(second)
        assert not (was_written and second.epc == EPCS[0])
        stops_in_doubt += bool(bench.said("unfinished"))
    assert stops_in_doubt


async def test_the_log_is_on_the_disk_before_the_tag_changes(bench, monkeypatch):
    tag, synced = bench.present(SimTag(BLANK)), []
    monkeypatch.setattr("os.fsync", lambda _: synced.append((tag.epc, bench.log.read_text())))
    await bench.run(EPCS[:1])
    assert [epc for epc, text in synced if "writing" in text] == [BLANK, EPCS[0]]


@pytest.mark.parametrize("tail", [b"", b'{"event": "enco', bytes(40)])
@first_family_is_quick
async def test_a_log_of_version_1_resumes_even_with_a_torn_end(bench, tail):
    bench.log.write_bytes(RELEASED_LOG.read_bytes() + tail)
    bench.pile = [SimTag(BLANK), SimTag(BLANK, tid="E280110520000000000000A4")]
    done = await bench.run(EPCS[:3])
    assert [tag.epc for tag in bench.used] == [EPCS[2], EPCS[1]]
    assert done[0].tid.hex().upper() == "E280110520000000000000A2"
    assert len([json.loads(line) for line in bench.log.read_text().splitlines()]) == 11


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda text: "gtin,serial", "not an encode log"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "has version 2"),
        (lambda text: text.replace('"encoded"', '"enc'), "line 5 is damaged"),
        (lambda text: text.replace('"failed"', '"encoded"'), "line 4 is damaged"),
        (lambda text: text.replace("3034", "3074"), "not in this list"),
    ],
)
async def test_a_log_that_cannot_be_trusted_is_refused_and_kept(bench, change, reason):
    bench.log.write_text(text := change(RELEASED_LOG.read_text()))
    tag = bench.present(SimTag(BLANK))
    with pytest.raises(ValueError, match=reason):
        await bench.run(EPCS)
    assert (tag.epc, bench.log.read_text()) == (BLANK, text)


async def test_two_jobs_cannot_share_a_log(bench):
    shutil.copy(RELEASED_LOG, bench.log)
    job = asyncio.create_task(bench.run(EPCS, timeout=0.3))
    await until(lambda: bench.steps)
    with pytest.raises(OSError, match="in use by another"):
        await bench.run(EPCS)
    with pytest.raises(NoTagError):
        await job


@pytest.mark.parametrize(
    ("epcs", "options", "reason"),
    [
        (EPCS[:2] + EPCS[:1], {}, "row 3 repeats the EPC of row 1"),
        (["3034", "30"], {}, "the EPC of row 2"),
        (EPCS, {"lock": True, "access_password": 0}, "protects nothing"),
        (EPCS, {"release": ["E280"]}, "no EPC is tied to the TID E280"),
        ("3034", {}, "must be a list"),
    ],
)
@first_family_is_quick
async def test_bad_arguments_touch_no_tag(bench, epcs, options, reason):
    tag = bench.present(SimTag(BLANK))
    with pytest.raises(ValueError, match=reason):
        await bench.run(epcs, **options)
    assert tag.epc == BLANK


@pytest.mark.slow
@pytest.mark.real_time
async def test_the_command_survives_kill_9(family, tmp_path, monkeypatch):
    """Each run is killed inside one of its writes to a tag, before the answer can reach it."""
    sim, rng, write = SIMULATORS[family](0), random.Random(1), Access.write
    (tmp_path / "list.csv").write_text("\n".join(["epc", *(epc.hex() for epc in EPCS[:5])]))
    tags, kills = [], 0

    def write_and_die(access, *arguments):
        nonlocal writes_left
        write(access, *arguments)
        if (writes_left := writes_left - 1) == 0:
            process.kill()

    monkeypatch.setattr(Access, "write", write_and_die)
    monkeypatch.setenv("NUR_NEW_PASSWORD", "1A2B3C4D")
    monkeypatch.setenv("NUR_KILL_PASSWORD", "5E6F7081")
    async with served(sim, "tcp") as url, asyncio.timeout(120):
        while True:
            writes_left = rng.randint(1, 3)
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "nur_async", "encode", url, tmp_path / "list.csv"),
                *("--log", tmp_path / "job.log", "--lock", "--set-kill-password"),
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,
            )
            try:
                async for line in process.stderr:
                    if b"waiting for a tag" in line:
                        tags.append(sim.field.add(BLANK))
            finally:
                if not process.stderr.at_eof():
                    process.kill()
                status = await process.wait()
            if status == 0:
                break
            assert status != 2 and writes_left <= 0
            kills += 1
    assert [tag.epc for tag in tags] == EPCS[:5] and all(map(is_protected, tags))
    assert kills >= 5


async def test_a_tag_that_left_in_mid_write_is_finished_if_it_comes_back_at_once(bench):
    tag, write_epc = bench.present(SimTag(BLANK)), bench.reader.write_epc

    async def pull_away(*args, **options):
        if not bench.said("unfinished") and len(bench.sim.field):
            bench.sim.field.remove(tag)
        await write_epc(*args, **options)

    def bring_back(step):
        bench.steps.append(step)
        if step.kind == "unfinished":
            bench.sim.field.add(tag)

    bench.reader.write_epc = pull_away
    (done,) = await bench.run(EPCS[:1], progress=bring_back, timeout=30)
    assert (done.tid, tag.epc) == (tag.tid, EPCS[0]) and len(bench.said("unfinished")) == 1


@pytest.mark.parametrize(
    ("away", "nth_write", "words"),
    list(itertools.product([0.1, 0.6, 1.3, 3], [1, 2, 3], [1, 6])),
)
@pytest.mark.slow_after_first
async def test_a_tag_that_fades_in_any_write_is_finished_whenever_it_comes_back(
    bench, monkeypatch, away, nth_write, words
):
    tag, write, writes = bench.present(SimTag(BLANK)), Access.write, itertools.count(1)

    def fade(access, bank, address, data):
        if next(writes) != nth_write:
            write(access, bank, address, data)
            return
        write(access, bank, address, data[: 2 * words])
        bench.sim.field.remove(tag)
        asyncio.get_running_loop().call_later(away, bench.sim.field.add, tag)
        if 2 * words < len(data):
            raise TagFault(TagErrorCode.LOW_POWER, words)

    monkeypatch.setattr(Access, "write", fade)
    await bench.run(EPCS[:1], timeout=10, **SECRETS)
    assert tag.epc == EPCS[0] and is_protected(tag) and not bench.said("refused")
