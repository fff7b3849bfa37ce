import csv
import io
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.console import Console

from nur_async import LockArea, LockState, ReaderInfo, TagRead
from nur_async.cli.tag_table import TagTable
from nur_async.sim import NurSimulator
from nur_async.sim.field import sgtin_96
from tests.support.broker import free_port
from tests.support.rigs import frame

SECRET = "DEADC0DE"
CAPTURE = Path(__file__).parents[1] / "core/capture-v1.jsonl"


def epc(tag):
    return tag.epc.hex().upper()


@pytest.mark.slow_after_first
def test_stream_as_json_lines_csv_and_a_table(cli, sim, place):
    usual = sim.power_dbm
    rows = cli("stream", place, "--count", 4, "--power", 20, "--read", "tid:0:1").rows
    assert [row["epc"] for row in rows] == [epc(tag) for tag in (*sim.field, sim.field[0])]
    assert list(rows[0]) == list(TagRead._fields) and rows[0]["data"] == "E280"
    assert sim.power_dbm == usual and not sim.transmitting
    (row,) = csv.DictReader(io.StringIO(cli("stream", place, "--count", 1, "--format", "csv").out))
    # A NUR reader goes on with the antenna after the one that the last stream ended at.
    assert row["epc"] in map(epc, sim.field) and int(row["rssi"]) < 0
    sim.field.add("E200")
    table = cli("stream", place, "--duration", 0.3, "--format", "table").out
    assert table.split()[:7] == ["EPC", "GS1", "Reads", "RSSI", "Ant", "Seen", "Reads/s"]
    assert "80614141" in table and "not GS1" in table and "4 tags" in table


@pytest.mark.slow_after_first
def test_inventory_info_and_locate(cli, sim, place):
    wanted = epc(sim.field[1])
    assert [row["epc"] for row in cli("inventory", place, "--select", wanted).rows] == [wanted]
    assert (
        len(cli("inventory", place, "--select", "tid:0:E2", "--format", "table").out.splitlines())
        == 4
    )
    assert cli("info", place).rows[0]["serial"] == sim.serial
    assert [row["epc"] for row in cli("locate", place, wanted, "--count", 2).rows] == [wanted] * 2
    assert "dBm" in cli("locate", place, wanted, "--count", 1, "--format", "table").out
    sim.field.clear()
    assert cli("inventory", place) == (0, "", "nur: no tags found\n")


@pytest.mark.slow_after_first
def test_encode_lock_and_kill(cli, sim, place):
    tag, uri = sim.field[0], "urn:epc:tag:sgtin-96:3.0614141.812345.6789"
    assert cli("write-epc", place, uri, "--tag", epc(tag)).status == 0
    whom = ("--tag", "30:74:25:7b:f7:19:4e:40:00:00:1a:85")
    assert cli("password", place, "kill", *whom, stdin="0BAD F00D\n").status == 0
    assert cli("password", place, "access", "--tag", uri, NUR_NEW_PASSWORD=SECRET).status == 0
    assert cli("lock", place, "user", "epc", *whom, NUR_ACCESS_PASSWORD=SECRET).status == 0
    refused = cli("write", place, "user", 0, "1111", *whom)
    assert refused.status == 1 and "locked" in refused.err
    write = ("write", place, "USER", "0x1", "0xCAFE", "f00d", *whom)
    written = cli(*write, "--ask-password", stdin=SECRET)
    if sim.family == "metratec-at":
        assert written.status == 1 and "takes no password" in written.err
        lock = ("lock", place, "user", *whom)
        assert cli(*lock, "--state", "open", NUR_ACCESS_PASSWORD=SECRET).status == 0
        written = cli(*write)
        assert cli(*lock, NUR_ACCESS_PASSWORD=SECRET).status == 0
    assert written.status == 0
    assert cli("read", place, "user", 1, 2, *whom).rows[0]["data"] == "CAFEF00D"
    assert cli("read", place, 3, 1, 2, *whom, "--format", "table").out == "CAFE F00D\n"
    forever = ("lock", place, "user", "--state", "permanently-locked", *whom)
    for answer in ("", "n\n"):
        asked = cli(*forever, stdin=answer, NUR_ACCESS_PASSWORD=SECRET)
        assert asked.status == 1 and epc(tag) in asked.err and "cannot be undone" in asked.err
        assert cli("kill", place, *whom, stdin=answer, NUR_KILL_PASSWORD="0BADF00D").status == 1
    assert tag.locks[LockArea.USER] is LockState.SECURED and not tag.killed
    assert cli(*forever, "--yes", NUR_ACCESS_PASSWORD=SECRET).status == 0
    assert cli("kill", place, *whom, stdin="y\n0BADF00D\n").status == 0
    assert tag.locks[LockArea.USER] is LockState.PERMANENTLY_LOCKED and tag.killed


@pytest.mark.parametrize("whom", ["any", "3034"])
@pytest.mark.slow_after_first
def test_nothing_irreversible_is_done_to_one_of_several(cli, sim, place, whom):
    result = cli("kill", place, "--tag", whom, "--yes", NUR_KILL_PASSWORD=SECRET)
    assert result.status == 2 and "3 tags match" in result.err


def test_setup_gpio_and_antennas_on_both_families(cli, sim, place):
    name = "inventory_q" if sim.family == "nur" else "q"
    assert cli("setup", "set", place, "power-dbm=19", f"{name}=5").rows == [
        {"power_dbm": 19, name: 5}
    ]
    assert cli("setup", "show", place, name).rows == [{name: 5}]
    assert "no setting 'colour'" in cli("setup", "set", place, "colour=red").err
    assert cli("gpio", place, "1=high").status == 0 and sim.output(1)
    if sim.family == "metratec-at":
        assert "no command to store" in cli("setup", "store", place).err
        assert "cannot measure" in cli("antennas", place).err
    else:
        assert cli("setup", "store", place).status == 0
        assert cli("antennas", place).rows[0]["reflected_dbm"] < 0


def test_what_setup_shows_can_be_set_again(cli, module):
    shown = cli("setup", "show", module.url, "--format", "table").out.splitlines()
    pairs = ["=".join([*line.split(), ""][:2]) for line in shown]
    assert cli("setup", "set", module.url, *pairs).rows == cli("setup", "show", module.url).rows
    changes = ("region=FCC", "op_flags=hop_events,phase", "read_rssi_filter=-70,0", "--store")
    assert cli("setup", "set", module.url, *changes).rows == [
        {
            "region": "north_america",
            "op_flags": ["hop_events", "phase"],
            "read_rssi_filter": [-70, 0],
        }
    ]
    assert module.flash_writes == ["setup"]


@pytest.mark.parametrize("module", ["l2"], indirect=True)  # NUR2 has no trigger actions
def test_gpio_configuration(cli, module):
    pin = cli("gpio", module.url, "2=input:scan-single:rising").rows[2]
    assert (pin["enabled"], pin["action"], pin["edge"]) == (True, "scan_single", "rising")
    assert "as an output" in cli("gpio", module.url, "2=high").err


def test_tuning(cli, module):
    result = cli("antennas", module.url, "--tune", "--save")
    assert all(row["tuned_dbm"] < row["reflected_dbm"] for row in result.rows)
    assert "tuning antenna 3" in result.err


@pytest.mark.parametrize("width", [70, 80, 200])
def test_the_table_never_crops_an_epc_or_data(width):
    table, screen = TagTable(SimpleNamespace(info=ReaderInfo("nur", "N"))), Console(width=width)
    table.add([TagRead(sgtin_96(1, 10**9), -50, 0, data=b"\x77" * 12)])
    with screen.capture() as shown:
        screen.print(table.render(None))
    assert sgtin_96(1, 10**9).hex().upper() in shown.get()
    assert sum(len(word) for word in shown.get().split() if set(word) == {"7"}) == 24


@pytest.mark.real_time
def test_discover_says_when_there_is_nothing(cli, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    # Every process shares the mDNS port, and another test announces a reader there.
    monkeypatch.setattr("nur_async.drivers.nur.discovery.MDNS_SERVICE", "_nobody._tcp.local.")
    result = cli("discover", "--interface", "127.0.0.1", "--timeout", 0.05)
    assert result == (0, "", "nur: no readers found\n")


def test_a_readers_text_stays_text(cli):
    module = NurSimulator()
    module.serial = "=cmd|[bold]\x1b[2J\n"
    assert "=cmd|[bold]\\x1b[2J\\n" in cli("info", module.url, "--format", "table").out
    assert ",'=cmd|[bold]\\x1b[2J\\n," in cli("info", module.url, "--format", "csv").out
    assert cli("info", module.url).rows[0]["serial"] == module.serial


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("stream ./no-such-port", 1, "there is no port"),
        (f"stream tcp://127.0.0.1:{free_port()}", 1, "refused"),
        ("stream localhost", 2, "not a reader URL"),
        ("stream sim:// --power 50", 2, "--power must be from 1 to 30 dBm"),
        ("stream metratec+sim://", 1, "?region=etsi"),
        ("inventory sim:// --read tid", 2, "BANK:ADDRESS:WORDS"),
        ("write sim:// user 0 ABC --tag any", 2, "whole bytes"),
        ("read sim:// flash 0 1 --tag any", 2, "reserved, epc, tid, user"),
        ("read sim:// user 0 1 --tag FFFF", 1, "no matching tag"),
        ("simulate", 2, "--tcp HOST:PORT or --pty"),
        ("simulate --pty --model x", 2, "dwarfg2"),
        ("publish sim://", 2, "--mqtt"),
        ("publish --config none.toml", 2, "none.toml: No such file"),
        ("publish sim:// --mqtt mqtt://me:hunter2@127.0.0.1", 2, "NUR_MQTT_PASSWORD"),
        ("decode A5030000005901D1F0", 1, "the CRC is wrong"),
        ("decode A503000000", 1, "cut off"),
        ("decode missing.jsonl", 2, "No such file in"),
    ],
    ids=lambda value: str(value).partition("127")[0],
)
@pytest.mark.real_time
def test_a_failure_is_one_line(cli, line, status, words):
    result = cli(*line.split())
    assert (result.status, result.out, result.err.count("\n")) == (status, "", 1)
    assert words in result.err and "hunter2" not in result.err


def test_decode_names_the_fields_of_requests_replies_and_notifications(cli):
    write = frame("34 03 dec0adde 09 01 20000000 1000 abcd 0a 00 02000000 02 0badf00d")
    frames = (write, frame("3442 04 01"), frame("2200 14000000 07 01"), frame("8100 02 01", 1))
    request, failure, setup, event = cli("decode", *(data.hex(":") for data in frames)).rows
    select = {"bank": "epc", "bit_address": 32, "bits": 16, "mask": "ABCD"}
    place = {"select": select, "bank": "reserved", "address": 2, "words": 2}
    assert request["fields"] == place | {"password": "********", "data": "********"}
    assert "locked" in failure["error"] and failure["fields"]["words_written"] == 1
    assert (setup["kind"], setup["fields"]) == (
        "reply",
        {"flags": 20, "tx_level": 7, "region": "north_america"},
    )
    assert event["fields"] == {"pin": 2, "high": True, "sensor": False}
    assert (
        cli("decode", "--show-passwords", "-", stdin=write.hex()).rows[0]["fields"]["data"]
        == "0BADF00D"
    )
    either = cli("decode", *frame("3900").hex(" ").split()).rows[0]
    assert (either["kind"], either["also"]["kind"]) == ("request", "reply")
    assert (
        cli("decode", "--as", "reply", "--format", "table", frame("3900").hex()).out
        == "reply start_stream (0x39)\n"
    )


def test_a_recording_reads_back_even_if_cut_off(cli, place, tmp_path):
    path = tmp_path / "run.jsonl"
    cli("stream", place, "--count", 1, "--record", path)
    whole = cli("decode", path).rows
    assert {"start_stream", "CNR", "AT+CINV"} & {row["name"] for row in whole}
    assert not [row for row in whole if "fits no" in row.get("error", "")]
    path.write_bytes(path.read_bytes()[:-5])
    cut = cli("decode", path)
    assert cut.rows == whole[:-1] and "cut off" in cut.err


@pytest.mark.parametrize(("right", "wrong"), [(b'"out"', b'"OUT"'), (b"hung", b"h\xfcng")])
def test_a_damaged_capture_line_is_named_not_misread(cli, tmp_path, right, wrong):
    (path := tmp_path / "run").write_bytes(CAPTURE.read_bytes().replace(right, wrong, 1))
    result = cli("decode", path)
    assert len(result.rows) == 6 and "was skipped" in result.err
    path.write_bytes(b"")
    assert "no header" in cli("decode", path).err


def test_a_version_1_capture_decodes(cli):
    rows = cli("decode", CAPTURE).rows
    assert [row["name"] for row in rows] == ["start_stream"] * 2 + [
        "damaged_bytes",
        "lost",
        "SET",
        "NSS",
        "skipped",
    ]
