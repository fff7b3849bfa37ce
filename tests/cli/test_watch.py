import csv
import io
import json

import pytest
from rich.console import Console

from nur_async import Batch, InputChanged, TagRead
from nur_async.cli.watch_board import Board, event_line
from nur_async.services import PortalConfig, PortalTracker, PresenceConfig, PresenceTracker
from tests.support.site import EPC, EPOCH, Site

SIDES = ("--outside", "0", "--inside", "1")


@pytest.fixture
def walk(tmp_path):
    """A log of a tag that is at antenna 0 for 4 s and then at antenna 1, and of a later stray."""
    reads = [("3034", -50, n // 40, n / 10) for n in range(80)] + [("AB", -70, 0, 20)]
    rows = (f"{epc},{rssi},{antenna},{EPOCH + at}\n" for epc, rssi, antenna, at in reads)
    (path := tmp_path / "walk.csv").write_text("epc,rssi,antenna,received_at\n" + "".join(rows))
    return path


def story(rows):
    return [(row["event"], row.get("direction") or row["zone"]) for row in rows]


def test_zones_and_a_portal_on_a_recording(cli, walk):
    rows = cli("watch", walk, "--zone", "yard=0", "--zone", "hall=1", *SIDES, "--min-reads", 2).rows
    assert sorted(story(rows)) == [
        ("arrived", "yard"),
        ("crossed", "in"),
        ("departed", "hall"),
        ("moved", "hall"),
    ]


def test_the_options_that_limit(cli, walk):
    assert [row["reads"] for row in cli("watch", walk, "--fixed", "--count", 1).rows] == [1]
    assert story(cli("watch", walk, "--duration", 3).rows) == [("arrived", None)]
    assert {row["epc"] for row in cli("watch", walk, "--min-rssi", -60).rows} == {"3034"}


def test_as_csv_and_as_lines_for_people(cli, walk):
    rows = list(csv.DictReader(io.StringIO(cli("watch", walk, "--format", "csv").out)))
    assert json.loads(rows[1]["first"])["antenna"] == 0 and rows[1]["from_antenna"] == "0"
    lines = cli("watch", f"door={walk}", *SIDES, "--format", "table", "--min-reads", 2).out
    assert sorted(line.split(" ", 1)[1] for line in lines.splitlines()) == [
        "arrived  3034 at door:0",
        "crossed  3034 in, confidence 0.72",
        "departed 3034 from door:1, after 7.9 s",
        "moved    3034 door:0 > door:1",
    ]


def test_a_gateways_configuration_live_and_on_a_recording(cli, walk, tmp_path):
    (config := tmp_path / "gateway.toml").write_text(
        '[readers.door]\nurl = "sim://?tags=1"\n'
        '[presence.zones]\ndock = ["door"]\n'
        '[portals.gate]\noutside = [["door", 0]]\ninside = [["door", 1]]\n'
    )
    assert story(cli("watch", "--config", config, "--count", 1).rows) == [("arrived", "dock")]
    crossed = [row for row in cli("watch", walk, "--config", config).rows if "portal" in row]
    assert (crossed[0]["portal"], crossed[0]["direction"]) == ("gate", "in")


@pytest.mark.slow_after_first
def test_one_reader_and_its_capture_tell_the_same(cli, place, tmp_path):
    live = cli("watch", place, "--duration", 0.3, "--record", tmp_path / "door").rows
    assert len(live) == 3 and cli("watch", tmp_path / "door").rows == live


def test_several_readers_have_names(cli):
    rows = cli("watch", "sim://?tags=1", "b=sim://?tags=1&seed=2", "--fixed", "--count", 2).rows
    assert {row["reader"] for row in rows} == {"reader-1", "b"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give a reader's URL"),
        (("sim://", "--outside", "0"), "both --outside and --inside"),
        (("sim://", "--zone", "dock"), "--zone must be NAME=PLACES"),
        (("sim://", "--zone", "dock=a:b"), "--zone must list places"),
        (("a=sim://", "--zone", "dock=b:1"), "no reader is named b"),
        (("sim://", "--zone", "dock=AUX1"), "antennas go by their numbers"),
        (("d=sim://", "--zone", "dock=d:AUX1"), "antennas go by their numbers"),
        (("sim://", "--speed", 2), "--speed is for recordings"),
        (("sim://", "old.jsonl"), "not both"),
        (("old.jsonl", "--power", 20), "are for readers given by URL"),
        (("a=sim://", "a=sim://"), "two sources are named a"),
        (("sim://", "sim://", *SIDES, "--trigger", 0), "which reader has the trigger"),
        (("absent.jsonl",), "No such file"),
    ],
)
def test_a_mistake_gets_one_line(cli, arguments, message):
    result = cli("watch", *arguments)
    assert result.status and message in result.err and result.err.count("\n") == 1


def test_the_board_fits_its_terminal_and_text_stays_text():
    zone = "[red]\x1b[2J"
    tracker = PresenceTracker(PresenceConfig(zones={zone: [0], "hall": [1]}))
    board = Board(tracker.present, [zone, "hall"])
    board.add(tracker.update(Batch([TagRead(EPC + bytes([n]), -50, 0) for n in range(50)])))
    screen = Console(file=io.StringIO(), width=100)
    screen.print(board.render(20))
    lines = screen.file.getvalue().splitlines()
    assert lines[0] == r"50 present, 50 arrived | [red]\x1b[2J 50, hall 0 (39 not shown)"
    assert len(lines) == 20 and "\x1b" not in screen.file.getvalue()


def test_the_board_does_not_take_an_iso_tag_for_gs1():
    tracker, screen = PresenceTracker(), Console(file=io.StringIO(), width=100)
    tracker.update(Batch([TagRead(bytes.fromhex("3034257BF7194E4000001A85"), pc=0x31A1)]))
    screen.print(Board(tracker.present, []).render(20))
    assert "not GS1" in screen.file.getvalue()


def test_a_trigger_that_was_never_recorded_is_pointed_out(cli, walk):
    assert "no input changes" in cli("watch", walk, *SIDES, "--trigger", 0).err
    assert not cli("watch", walk, *SIDES).err


def test_a_name_that_the_recording_lacks_is_pointed_out(cli, walk):
    sides = ("--outside", "door:0", "--inside", "door:1")
    assert cli("watch", walk, *sides).err.count("from a reader named 'door'") == 1
    assert "from a reader named 'door'" in cli("watch", walk, *SIDES, "--trigger", "door:0").err
    assert not cli("watch", f"door={walk}", *sides).err


def test_a_stray_does_not_count_among_the_tags_that_a_passage_took_in():
    site = Site(PortalTracker(PortalConfig(outside=[0], inside=[1], trigger_pin=0)))
    site.tracker.input(InputChanged(0, True, received_at=EPOCH))
    for epc, antenna in ((b"stray", 0), (EPC, 0), (EPC, 1)):
        site.play(1, epc, a={antenna: -50})
    assert event_line(*site.tracker.finish()).endswith("passage  in, 1 of 2 tags")


def test_a_limit_for_an_unknown_reader_is_refused(cli, tmp_path):
    (config := tmp_path / "site.toml").write_text(
        "version = 1\n[readers.door]\nurl = 'sim://'\n[mqtt]\nurl = 'mqtt://127.0.0.1:1'\n"
        "[presence]\nmin_rssi = { dor = -60 }\n"
    )
    result = cli("watch", "--config", str(config), "--duration", "0.1")
    assert result.status and "min_rssi" in result.err and "dor" in result.err
