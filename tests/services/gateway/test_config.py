import subprocess
import sys
from pathlib import Path

import pytest

from nur_async import Bank, InventoryRead, Select
from nur_async.services import (
    GatewayConfig,
    HttpConfig,
    MqttConfig,
    PortalConfig,
    PresenceConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
    load_config,
)

VERSION_1 = Path(__file__).with_name("gateway-v1.toml").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_version_1_loads_however_it_was_saved(tmp_path, encoding, newline):
    (path := tmp_path / "gateway.toml").write_bytes(
        VERSION_1.replace("\n", newline).encode(encoding)
    )
    assert load_config(path) == GatewayConfig(
        {
            "door-1": ReaderConfig(
                "sim://", power_dbm=24, antennas=[0, 1], read=InventoryRead(Bank.TID, 0, 6)
            ),
            "desk": ReaderConfig("metratec+sim://", "etsi", select=Select(Bank.EPC, 32, "3034")),
        },
        MqttConfig("mqtt://127.0.0.1:1883", "site/rfid", "hall-ä", 5000),
        presence=PresenceConfig(4.5, key="epc+data"),
    )


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("version = 1", "version = 2", "version is 2"),
        ('"presence"', '"all"', "publish must be"),
        ("[mqtt]", "[broker]", "broker is unknown"),
        ("power_dbm = 24", "power = 24", "readers.door-1.power is unknown; did you mean power_dbm"),
        ("power_dbm = 24", 'power_dbm = "24"', "readers.door-1.power_dbm"),
        ("[0, 1]", "1", "readers.door-1.antennas"),
        ('url = "sim://"', "", "readers.door-1.url is missing"),
        ('url = "sim://"', "url = 7", "readers.door-1.url must be text"),
        ('url = "sim://"', 'url = "door"', "readers.door-1.url: 'door' is not"),
        ("words = 6", "words = 999", "readers.door-1.read.words"),
        ('"3034"', '"30zz"', "readers.desk.select.mask"),
        ('region = "etsi"', 'region = "mars"', "readers.desk.region"),
        ('region = "etsi"', "session = 1", "readers.desk.session"),
        ("4.5", "-1", "presence.depart_after"),
        ("site/rfid", "site/#", "mqtt.topic"),
        ("buffer = 5000", 'ca_file = "none.pem"', "mqtt.ca_file"),
        ("buffer = 5000", 'password = "hunter2"', "set NUR_MQTT_PASSWORD"),
        ("mqtt://", "mqtt://me:hunter2@", "mqtt.url"),
        ("buffer = 5000", "buffer = ", "line 8"),
        ("buffer = 5000", 'buffer = "5000"', "written without quotes"),
        ("version = 1", 'version = "1"', "written without quotes"),
        ("[0, 1]", '["0", "1"]', "written without quotes"),
        ("4.5", "'4.5'", "written without quotes"),
        ("= 24", '= "24"', "power_dbm must be a number, not text; numbers, true and false are"),
        ("= 24", '= "24 dBm"', "written without quotes"),
        ("power_dbm = 24", 'rounds = "4"', "written without quotes"),
        ("power_dbm = 24", 'min_rssi = "-70"', "written without quotes"),
        ("4.5", "4,5", "decimal point"),
        ("= 24", "= 24 dBm", "without its unit"),
        ("= 24", "=\xa024", "no-break"),
        ('"etsi"', "\u201cetsi\u201d", "curly quotes"),
        ('"etsi"', '"etsi\u201d', "curly quotes"),
        ("version = 1", "```toml", "Markdown fence"),
        ('"etsi"', "etsi", "text needs quotes"),
        ("buffer = 5000", "strict_certificates = True", "in lower case"),
        ("buffer = 5000", r'ca_file = "C:\Users\ca.pem"', "a backslash is special"),
        ("buffer = 5000", r'ca_file = "C:\temp\new.pem"', "a backslash is special"),
        ("buffer = 5000", "password = hunter2", "line 8"),
        ("mqtt://127.0.0.1:1883", "mqtt://127.0.0.1/hunter2", "mqtt.url"),
        ('region = "etsi"', "min_rssi = -60", "readers.desk.min_rssi: metraTec readers have no"),
        ('region = "etsi"', "target = 'b'", "readers.desk.target"),
        ('region = "etsi"', "setup = { rf_profile = 1 }", "'rf_profile' is not a profile field"),
        ("power_dbm = 24", "setup = { tx_levle = 1 }", "door-1.setup: 'tx_levle' is not a setup"),
        ("power_dbm = 24", "antenna_power_dbm = { -1 = 1 }", "readers.door-1.antenna_power_dbm"),
        ("power_dbm = 24", "min_rssi = -40\nmax_rssi = -50", "readers.door-1.max_rssi"),
        ("[presence]", "[webhook]\nurl = 'ftp://h/hunter2'\n[presence]", "webhook.url"),
        ("[presence]", "[webhook]\ntoken = 'hunter2'\n[presence]", "set NUR_WEBHOOK_TOKEN"),
        ("[presence]", "[http]\ntoken = 'hunter2'\n[presence]", "set NUR_HTTP_TOKEN"),
        ("[presence]", "[http]\nlisten = '8080'\n[presence]", "listen must be HOST:PORT"),
        ("[presence]", "[spool]\n[presence]", "spool.path is missing"),
        ("[presence]", "[zones]\n[presence]", "write [presence.zones]"),
        ("4.5", "4.5\nzones = { dock = [['door-2', 0]] }", "there is no reader 'door-2'"),
        (
            "[presence]",
            "[portals.p]\noutside = [0]\ninside = [1]\ntrigger_pin = 0\n[presence]",
            "portals.p.trigger_reader is missing",
        ),
        ("version = 1", "gateway = 'other'", "gateway and mqtt.gateway differ"),
    ],
)
def test_a_mistake_names_the_key(tmp_path, right, wrong, named):
    (path := tmp_path / "gateway.toml").write_text(VERSION_1.replace(right, wrong), "utf-8")
    with pytest.raises(ValueError, match=r"gateway\.toml") as caught:
        load_config(path)
    assert named in str(caught.value) and "hunter2" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed_at(tmp_path):
    (path := tmp_path / "gateway.toml").write_text(VERSION_1, "cp1252")
    with pytest.raises(ValueError, match=r"line 7 .* cp1252 .* save it as UTF-8"):
        load_config(path)


def test_all_that_a_site_needs_is_reached(tmp_path):
    (path := tmp_path / "gateway.toml").write_text("""
        gateway = "hall"
        webhook = { url = "https://erp.example/hook", format = "epcis", batch = 50 }
        spool = { path = "spool.db", max_mb = 20 }
        http = { listen = "[::1]:8080", hosts = ["rfid.example"] }
        presence = { adaptive = true, zones = { dock = [["door", 0], 1] } }
        portals.gate = { outside = [0], inside = [1], trigger_pin = 2 }

        [readers.door]
        url = "sim://"
        antenna_power_dbm = { 0 = 20, 1 = 27 }
        min_rssi = -70
        max_rssi = -20
        target = "b"
        setup = { rf_profile = "nominal" }
        outputs = [3]
        record = 'captures/door.jsonl'
    """)
    door = ReaderConfig(
        "sim://",
        antenna_power_dbm={0: 20, 1: 27},
        min_rssi=-70,
        max_rssi=-20,
        target="b",
        setup={"rf_profile": "nominal"},
        outputs=[3],
        record=str(tmp_path / "captures/door.jsonl"),
    )
    assert load_config(path) == GatewayConfig(
        {"door": door},
        None,
        presence=PresenceConfig(adaptive=True, zones={"dock": [("door", 0), 1]}),
        portals={"gate": PortalConfig(outside=[0], inside=[1], trigger_pin=2)},
        webhook=WebhookConfig("https://erp.example/hook", "epcis", 50),
        spool=SpoolConfig(str(tmp_path / "spool.db"), 20),
        http=HttpConfig("[::1]:8080", ["rfid.example"]),
        gateway="hall",
    )


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 100_000,
        "a = " + "[" * 17 + "]" * 17,
        "a = " + "{ a = " * 100_000,
        "a." * 400_000 + "a = 1",
        "[" + "'a' . " * 100_000 + "a]",
        "b = { " + '"\\"".' * 100_000 + "a = 1 }",
    ],
    ids=range(6),
)
def test_deep_nesting_is_refused_in_one_line(tmp_path, text):
    (path := tmp_path / "gateway.toml").write_text(text)
    with pytest.raises(ValueError, match=r"gateway.toml: it is nested more than 16 levels deep$"):
        load_config(path)


def test_dots_in_a_comment_are_no_nesting(tmp_path):
    comment = "# the certificate, 1.3.6.1.4.1.311.21.8.1.2.3.4.5.6.7.8"
    (path := tmp_path / "gateway.toml").write_text(f'[readers.a]  {comment}\nurl = "sim://"')
    assert list(load_config(path).readers) == ["a"]


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "gateway.toml").open("wb") as file:
        file.truncate(2 * 1024**3)
    with pytest.raises(ValueError, match="larger than 1,000,000 bytes"):
        load_config(path)


def test_a_huge_value_gives_a_short_error(tmp_path):
    (path := tmp_path / "gateway.toml").write_text(
        VERSION_1.replace('"presence"', repr("x" * 500_000)), "utf-8"
    )
    with pytest.raises(ValueError, match="publish must be") as caught:
        load_config(path)
    assert len(str(caught.value)) < 1200


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("303 4", "3034"), ("0x30 0x3425", "303425"), ("3034-F", "3034F"), ("3 0", "0300")],
)
def test_a_stored_mask_loads_however_it_is_grouped(tmp_path, caplog, typed, meant):
    (path := tmp_path / "gateway.toml").write_text(VERSION_1.replace("3034", typed), "utf-8")
    assert load_config(path).readers["desk"].select == Select(Bank.EPC, 32, meant)
    is_told = f"readers.desk.select.mask is taken as {meant}" in caplog.text
    assert is_told == (typed != "3034-F")


@pytest.mark.parametrize(
    "number",
    ["9" * 400, "-" + "9" * 400, "9" * 5000, "9_" * 5000 + "9", "0x" + "F" * 5000],
    ids=range(5),
)
@pytest.mark.parametrize(
    ("right", "wrong", "key"),
    [
        ("version = 1", "version = {}", "version"),
        ("= 4.5", "= {}", "presence.depart_after"),
        ("buffer = 5000", "flush_timeout = {}", "mqtt.flush_timeout"),
        ("[0, 1]", "[0, {}]", "readers.door-1.antennas"),
        ("words = 6", "words = {}", "readers.door-1.read.words"),
    ],
)
def test_a_huge_number_is_refused_by_its_key(tmp_path, number, right, wrong, key):
    text = VERSION_1.replace(right, wrong.format(number))
    (path := tmp_path / "gateway.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError) as caught:
        load_config(path)
    assert str(caught.value) == f"{path}: {key} has a number of more than 300 digits"


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ("[presence]\ndepart_after = 5\nmax_depart_after = 4", "presence.max_depart_after: "),
        ("[portals.p]\ninside = [1]\noutside = []", "portals.p.outside: "),
        ("[portals.p]\ninside = [1]\noutside = [1]\nmin_reads = 2", "portals.p.inside: "),
        ("select = { bank = 'x', bit_address = 0, mask = '30' }", "readers.a.select.bank: "),
        ("q = 4\ntarget = 'b'\nrestore = true", "readers.a.target: "),
        ("antenna_power_dbm = { " + "9" * 5000 + " = 1 }", "readers.a.antenna_power_dbm: an ant"),
        ("[http]\nlisten = 'localhost:" + "9" * 5000 + "'", "http.listen: listen must be"),
        ("[webhook]\nurl = ['https://h/hunter2']", "webhook.url must be text in quotes, not a l"),
    ],
    ids=range(8),
)
def test_the_wrong_key_is_found_among_right_ones(tmp_path, table, named):
    (path := tmp_path / "gateway.toml").write_text(f"[readers.a]\nurl = 'metratec+sim://'\n{table}")
    with pytest.raises(ValueError) as caught:
        load_config(path)
    assert str(caught.value).startswith(f"{path}: {named}")
    assert "hunter2" not in str(caught.value)


def test_only_reading_a_file_loads_pydantic():
    program = (
        "import sys; from nur_async.services import *; import nur_async.cli.publish;"
        "Gateway(GatewayConfig({'a': 'sim://'}, MqttConfig('mqtt://127.0.0.1')));"
        "sys.exit('pydantic' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_webhook_needs_no_mqtt():
    config = GatewayConfig({"a": "sim://"}, webhook=WebhookConfig("http://127.0.0.1/"))
    assert config.mqtt is None


def test_a_limit_for_a_reader_that_is_gone_still_loads(tmp_path):
    text = VERSION_1.replace("4.5", "4.5\nmin_rssi = { door-2 = -60 }")
    (path := tmp_path / "gateway.toml").write_text(text, "utf-8")
    assert load_config(path).presence.min_rssi == {"door-2": -60}
