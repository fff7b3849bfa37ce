"""The commands that change tags, among tags that share an EPC; and input that is not guessed at."""

import pytest

from nur_async import Bank, LockArea, LockState
from nur_async.cli import tags as commands

BLANK = "300833B2DDD9014000000000"
KILL = {"NUR_KILL_PASSWORD": "00000007"}


@pytest.fixture
def blanks(sim):
    sim.field.clear()
    return [sim.field.add(BLANK, kill_password=7) for _ in range(3)]


def changed(tags):
    return [tag for tag in tags if tag.epc.hex().upper() != BLANK]


def by_tid(tag):
    return "--tag", f"tid:{tag.tid.hex()}"


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "line",
    [
        "kill --yes",
        "lock user --state permanently-locked --yes",
        "lock user --only-one",
        "write-epc AAAA --only-one",
        "write user 0 AAAA --only-one",
        "password access --only-one",
    ],
)
def test_several_tags_with_one_epc_are_refused(cli, place, blanks, line):
    def states():
        return [(tag.killed, dict(tag.locks), repr(tag.memory)) for tag in blanks]

    before, (command, *rest) = states(), line.split()
    result = cli(command, place, *rest, "--tag", BLANK, NUR_NEW_PASSWORD="00000001", **KILL)
    assert (result.status, states()) == (2, before) and "3 tags match" in result.err


@pytest.mark.slow_after_first
def test_one_of_them_is_named_by_its_tid(cli, place, blanks):
    result = cli("write-epc", place, "AAAA", *by_tid(blanks[0]))
    assert f"{BLANK} (TID {blanks[0].tid.hex().upper()}) is now AAAA" in result.err
    assert "warning" not in result.err and changed(blanks) == blanks[:1]
    cli("lock", place, "user", "--state", "permanently-locked", "--yes", *by_tid(blanks[1]))
    locked = [tag.locks[LockArea.USER] is LockState.PERMANENTLY_LOCKED for tag in blanks]
    assert locked == [False, True, False]
    assert cli("kill", place, "--yes", *by_tid(blanks[2]), **KILL).status == 0
    assert [tag.killed for tag in blanks] == [False, False, True]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("whom", [BLANK, "any"])
def test_write_epc_among_several(cli, sim, place, blanks, whom):
    result = cli("write-epc", place, "AAAA", "--tag", whom)
    assert "3 tags match" in result.err
    if sim.family != "nur":
        assert result.status == 1 and not changed(blanks)
    else:
        (tag,) = changed(blanks)
        assert result.status == 0 and f"{BLANK} (TID {tag.tid.hex().upper()})" in result.err


@pytest.mark.slow
@pytest.mark.parametrize("family", ["nur"])
def test_write_epc_asks_on_a_terminal(cli, place, blanks, monkeypatch):
    class Terminal:
        stdin = type("Stdin", (), {"isatty": staticmethod(lambda: True)})

    monkeypatch.setattr(commands, "sys", Terminal)
    line = ("write-epc", place, "AAAA", "--tag", BLANK)
    refused = cli(*line, stdin="n\n")
    assert refused.status == 1 and "Change tag" in refused.err and not changed(blanks)
    assert cli(*line, stdin="y\n").status == 0 and len(changed(blanks)) == 1
    assert cli(*line, "--yes").status == 0 and len(changed(blanks)) == 2


def test_write_epc_takes_the_tag_uri_of_any_scheme(cli, sim, place):
    (forms,) = cli("epc", "(01)80614141123458(21)A7", "--scheme", "sgtin+", "--filter", 1).rows
    tag = sim.field[0]
    assert cli("write-epc", place, forms["tag_uri"], *by_tid(tag)).status == 0
    assert tag.epc.hex().upper() == forms["epc"]
    assert cli("read", place, "tid", 0, 1, "--tag", forms["tag_uri"]).rows[0]["data"] == "E280"
    refused = cli("write-epc", place, forms["element_string"], *by_tid(tag))
    assert refused.status == 2 and "prefix length is missing" in refused.err


@pytest.mark.parametrize("line", ["write user 0 AAAA", "password kill", "lock user"])
@pytest.mark.parametrize("family", ["metratec"])
def test_a_change_to_several_tags_is_not_taken_for_one_tags(cli, place, blanks, line):
    command, *rest = line.split()
    result = cli(command, place, *rest, "--tag", BLANK, NUR_NEW_PASSWORD="00000001")
    assert result.status == 0 and "3 tags match, and this reader changes all" in result.err
    result = cli(command, place, *rest, *by_tid(blanks[0]), NUR_NEW_PASSWORD="00000001")
    assert result.status == 0 and "tags match" not in result.err


def test_warnings(cli, sim, place):
    whom = by_tid(sim.field[0])
    assert "protects nothing" in cli("lock", place, "epc", *whom).err
    assert "CRC or PC" in cli("write", place, "epc", 1, "3000", *whom).err
    assert "warning" not in cli("write", place, "epc", 2, "3000", *whom).err
    assert "one byte" in cli("write", place, "user", 0, "0x1", "0x2", *whom).err
    assert "rounded down" in cli("read", place, "tid", 0, 1, "--power", 16.5, *whom).err


@pytest.mark.slow_after_first
@pytest.mark.parametrize("command", [["write", "user", 0], ["write-epc"]])
@pytest.mark.parametrize("data", ["0x1 0x2", "0x1,0x2,0x3,0x4", "0102 0304", "0102"])
def test_values_that_are_taken_as_bytes_are_said_to_be(cli, sim, place, command, data):
    result = cli(command[0], place, *command[1:], data, *by_tid(sim.field[0]))
    assert result.status == 0 and ("one byte" in result.err) == ("x" in data)


@pytest.mark.parametrize("command", [["inventory"], ["stream", "--count", 1]])
def test_too_many_selections_for_a_nur_reader(cli, command):
    result = cli(*command, "sim://", *(f"--select=3{digit}" for digit in range(9)))
    assert result.status == 2 and "takes --select at most 8 times, not 9" in result.err


def test_text_and_whole_banks(cli, sim, place):
    tag, table = sim.field[0], ("--format", "table")
    whom = by_tid(tag)
    assert cli("write", place, "user", 1, "Bay", "ä\x1b7", "--text", *whom).status == 0
    assert tag.user[2:12] == b"Bay \xc3\xa4\x1b7\0\0"
    assert cli("read", place, "user", 1, "all", "--text", *table, *whom).out == "Bay ä\\x1b7\n"
    (row,) = cli("read", place, "user", 1, "ALL", "--text", *whom).rows
    assert (row["text"], row["data"]) == ("Bay ä\x1b7", tag.user[2:].hex().upper())
    assert "has 32 words" in cli("read", place, "user", 32, "all", *whom).err
    assert "'BOX 1'" in cli("write-epc", place, "BOX 1", "--text", *whom).err
    assert tag.epc == b"BOX 1\0"
    found = cli("read", place, "tid", 0, "all", "--tag", "text:BOX 1").rows[0]
    assert found["data"] == tag.tid.hex().upper() and "text" not in found


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("write sim:// user 0 0x100 0x200 0x300 0x400 --tag any", "leading zeros"),
        ("write sim:// user 0 100 200 300 400 --tag any", "leading zeros"),
        ("write sim:// user 0 0x10 0x2000 0x30 --tag any", "leading zeros"),
        ("read sim:// user 0 most --tag any", "WORDS"),
        ("read sim:// --tag any user -- -1 all", "ADDRESS"),
        ("read sim:// user 0 1 --tag tid:", "--tag must"),
        ("inventory sim:// --select 2:0:E2", "name its bank"),
        ("inventory sim:// --select tid:E2", "BANK:BIT:HEX"),
        ("inventory sim:// --select tid:0:", "empty"),
        ("inventory sim:// --select E2:8", "lone digit"),
        ("inventory sim:// --read tid:0:2 --read=user:0:1", "--read is given 2 times"),
        ("stream sim:// --read tid:0:2 --count 1 --read tid:0:2", "--read is given 2 times"),
        ("lock sim:// epc --tag any --state open --state secured", "--state is given 2 times"),
        ("stream sim:// --duration nan", "--duration"),
        ("setup set sim:// inventory-q=1 inventory_q=2", "twice"),
    ],
)
def test_input_is_not_guessed_at(cli, line, words):
    result = cli(*line.split())
    assert (result.status, result.out) == (2, "") and words in result.err


@pytest.mark.parametrize("more", [[], ["--read", "tid:0:2"]])
@pytest.mark.parametrize("command", [["inventory"], ["stream", "--count", 1]])
def test_an_iso_tag_is_not_taken_for_gs1(cli, sim, place, command, more):
    sim.field.clear()
    sim.field.add("3034257BF7194E4000001A85").memory[Bank.EPC][2:4] = b"\x31\xae"
    line = (command[0], place, *command[1:], "--gs1", *more)
    assert [row["gtin"] for row in cli(*line).rows] == [None]
    assert "not GS1" in cli(*line, "--format", "table").out
