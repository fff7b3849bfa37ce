import contextlib
import logging
from pathlib import Path

import pytest

from nur_async import Bank, ConnectError, LockArea, NurError, NurReader, open_reader
from nur_async.core import capture
from nur_async.core.capture import Recorder, read_capture
from tests.support.rigs import served

VERSION_1 = Path(__file__).with_name("capture-v1.jsonl")
SECRETS = ("DEADC0DE", "DEC0ADDE", "0BADF00D", "0DF0AD0B", str(0xDEADC0DE), str(0x0BADF00D))


async def test_passwords_reach_no_capture_log_or_error(sim, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "nur_async")
    path, epc, errors = tmp_path / "traffic.jsonl", sim.field[0].epc, []
    secured = {"tag": epc, "password": 0xDEADC0DE}
    # An AT reader takes a password for locks, but not for reads and writes.
    to_access = {"tag": epc} if sim.family == "metratec-at" else secured
    raw = {"nur": (0x36, "03dec0adde"), "metratec": ("set acp deadc0de",)}
    async with served(sim, "memory") as url, open_reader(url, record=path) as reader:
        await reader.set_access_password(0xDEADC0DE, tag=epc)
        await reader.set_kill_password(0x0BADF00D, **to_access)
        assert await reader.read(Bank.RESERVED, 0, 4, **to_access) == bytes.fromhex(
            "0badf00ddeadc0de"
        )
        await reader.write(Bank.USER, 0, "CAFE", **to_access)
        sim.faults.delay_seconds = 11
        for fault in ("corrupt", "delay", "repeat"):
            for frames_later in range(5):
                sim.faults.inject("split", frames_later)
                sim.faults.inject(fault)
                try:
                    await reader.read(Bank.RESERVED, 0, 4, **to_access)
                except NurError as error:
                    errors.append(error)
        await reader.lock(LockArea.USER, **secured)
        with contextlib.suppress(NurError):
            await reader.raw(*raw.get(sim.family, ("at+ulck=usr,deadc0de",)))
        await reader.kill(tag=epc, password=0x0BADF00D)
    everything = f"{path.read_text()} {caplog.text} {errors} {reader!r} {sim.field[0]!r}".upper()
    assert [secret for secret in SECRETS if secret in everything] == []
    assert "CAFE" in path.read_text() and "CAFE" in caplog.text


async def test_the_driver_is_quiet_by_default(nur, caplog):
    caplog.set_level(logging.WARNING)
    await nur.inventory()
    assert not caplog.records and logging.getLogger("nur_async").handlers


async def test_a_second_run_appends_even_after_a_cut_off_line(tmp_path):
    path = tmp_path / "traffic.jsonl"
    for _ in range(2):
        async with NurReader("sim://", record=path):
            pass
        path.write_bytes(path.read_bytes()[:-9])
    entries = list(read_capture(path))
    assert sum("unreadable" in entry for entry in entries) == 2
    assert entries[: len(entries) // 2][0]["frame"] == entries[len(entries) // 2]["frame"]


async def test_another_file_is_never_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds something else"):
        await NurReader("sim://", record=path).open()
    with pytest.raises(ConnectError, match="cannot record"):
        await NurReader("sim://", record=tmp_path / "no" / "folder").open()
    assert path.read_text() == "mine"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_version_1_opens_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "saved").write_bytes(
        VERSION_1.read_text().replace("\n", "\r\n").encode(encoding)
    )
    entries = list(read_capture(path))
    assert entries == list(read_capture(VERSION_1)) and len(entries) == 7


def test_a_later_version_is_refused_by_name(tmp_path):
    (path := tmp_path / "new").write_text(VERSION_1.read_text().replace(": 1,", ": 2,"))
    with pytest.raises(ValueError, match="version 2"):
        list(read_capture(path))


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ('{"a": ' * 17 + "1" + "}" * 17, "is nested more than 16 deep"),
        ('{"time": 1, "a": ' + "[" * 600 + "]" * 600 + "}", "is nested more than 16 deep"),
        ("[" * 200_000, "is nested more than 16 deep"),
        ('{"a": "' + "x" * 5_000_000 + '"}', "is longer than 1,048,576 characters"),
    ],
    ids=["just too deep", "too deep to print", "too deep to parse", "huge"],
)
def test_a_line_beyond_the_limits_is_refused_in_one_line(cli, tmp_path, line, problem):
    header, *rest = VERSION_1.read_text().splitlines()
    (path := tmp_path / "odd").write_text("\n".join([header, line, *rest]))
    result = cli("decode", path)
    assert result.err == f"nur: {path}: line 2 {problem}, and was skipped\n"
    assert result.rows == cli("decode", VERSION_1).rows


def test_decode_gives_reads_their_recorded_time(cli, tmp_path):
    cli("stream", "sim://", "--count", 3, "--record", path := tmp_path / "door")
    reports = [row for row in cli("decode", path).rows if row["fields"].get("tags")]
    assert reports
    for row in reports:
        assert {tag["received_at"] for tag in row["fields"]["tags"]} == {row["time"]}


def test_a_slow_disk_costs_entries_that_are_counted(tmp_path, monkeypatch):
    recorder = Recorder(path := tmp_path / "slow", "nur")
    monkeypatch.setattr(capture, "MAX_WAITING_LINES", 0)
    for _ in range(3):
        recorder.write(frame="")
    recorder.close()
    assert [entry["skipped"] for entry in read_capture(path)] == [3]
