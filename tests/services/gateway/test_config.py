from pathlib import Path

import pytest

from nur_async import Bank, InventoryRead, Select
from nur_async.services import GatewayConfig, MqttConfig, PresenceConfig, ReaderConfig, load_config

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
        ("words = 6", "words = 99", "readers.door-1.read.words"),
        ('"3034"', '"30zz"', "readers.desk.select.mask"),
        ('region = "etsi"', 'region = "mars"', "readers.desk.region"),
        ('region = "etsi"', "session = 1", "readers.desk.session"),
        ("4.5", "-1", "presence.depart_after"),
        ("site/rfid", "site/#", "mqtt.topic"),
        ("buffer = 5000", 'ca_file = "none.pem"', "mqtt.ca_file"),
        ("buffer = 5000", 'password = "hunter2"', "set NUR_MQTT_PASSWORD"),
        ("mqtt://", "mqtt://me:hunter2@", "mqtt.url"),
        ("buffer = 5000", "buffer = ", "line 8"),
    ],
)
def test_a_mistake_names_the_key(tmp_path, right, wrong, named):
    (path := tmp_path / "gateway.toml").write_text(VERSION_1.replace(right, wrong), "utf-8")
    with pytest.raises(ValueError, match=r"gateway\.toml") as caught:
        load_config(path)
    assert named in str(caught.value) and "hunter2" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed_at(tmp_path):
    (path := tmp_path / "gateway.toml").write_text(VERSION_1, "cp1252")
    with pytest.raises(ValueError, match="save it as UTF-8"):
        load_config(path)
