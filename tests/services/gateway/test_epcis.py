import json
import os
from pathlib import Path

import jsonschema
import pytest

from nur_async import TagRead
from nur_async.services import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    GatewayConfig,
    Moved,
    Passage,
    ReaderConfig,
    SideEvidence,
    WebhookConfig,
    encode_epc,
)
from nur_async.services.gateway.epcis import epcis_document
from nur_async.services.gateway.messages import message_of
from tests.support.clock import until
from tests.support.gateway import Hook, running

SGTIN, URI = bytes.fromhex("3074257BF7194E4000001A85"), "urn:epc:id:sgtin:0614141.812345.6789"
STAY = (None, "door 1/ä", 0, 1_800_000_000.5, 3, -50, 1.0)


def crossed(epc, direction):
    side = SideEvidence(1, -50, 0.5)
    return Crossed(
        epc, *STAY, portal="gate", direction=direction, confidence=1, outside=side, inside=side
    )


ITEMS = [
    Arrived(SGTIN, *STAY),
    Moved(SGTIN, *STAY, "desk", 1, zone="dock"),
    Departed(b"\xab\xcd", *STAY),
    crossed(SGTIN, Direction.OUT),
    TagRead(SGTIN, pc=0x3000),
    TagRead(SGTIN, pc=0x31AE),
    Passage(
        portal="gate",
        reader="door",
        time=1_800_000_000.5,
        opened_at=1_800_000_000,
        direction=Direction.IN,
        crossings=(
            *[crossed(SGTIN, Direction.IN)] * 2,
            crossed(b"\0\1", Direction.IN),
            crossed(b"\0\2", Direction.UNKNOWN),
        ),
        problems=("reader door did not read",),
    ),
]
PAYLOADS = [message_of(item, "hall").payload for item in ITEMS]


def events():
    return json.loads(epcis_document(PAYLOADS))["epcisBody"]["eventList"]


def test_what_each_kind_of_event_becomes():
    door, gate = "urn:nur-async:hall:reader:door%201%2F%C3%A4", "urn:nur-async:hall:portal:gate"
    unnamed = "urn:nur-async:hall:reader:reader"
    assert [(e["epcList"], e.get("bizStep"), e["readPoint"]["id"]) for e in events()] == [
        ([URI], "arriving", door),
        ([URI], None, "urn:nur-async:hall:zone:dock"),
        (["urn:epc:raw:16.xABCD"], "departing", door),
        ([URI], "departing", gate),
        ([URI], None, unnamed),
        (["urn:epc:raw:96.xAE.x3074257BF7194E4000001A85"], None, unnamed),
        ([URI, "urn:epc:raw:16.x0001"], "arriving", gate),
        (["urn:epc:raw:16.x0002"], None, gate),
    ]


def test_each_event_of_a_passage_has_its_problems():
    problems = [event.get("nur:problems") for event in events()]
    assert problems == [None] * 6 + [["reader door did not read"]] * 2


def test_a_repeat_has_the_same_event_ids():
    identities = [event["eventID"] for event in events()]
    assert identities == [event["eventID"] for event in events()]
    assert len(set(identities)) == 8
    assert identities[0] == f"urn:uuid:{json.loads(PAYLOADS[0])['id']}"


@pytest.mark.skipif(not os.environ.get("NUR_VECTORS"), reason="NUR_VECTORS is not set")
def test_the_document_meets_gs1s_schema():
    path = Path(os.environ["NUR_VECTORS"], "gs1/epcis-2.0-schema.json")
    # Without a check of this format, the schema would let any field through as an extension.
    formats = jsonschema.FormatChecker([])
    formats.checks("uri")(lambda text: ":" in text and text.isascii() and " " not in text)
    validator = jsonschema.Draft7Validator(json.loads(path.read_bytes()), format_checker=formats)
    document = json.loads(epcis_document(PAYLOADS))
    validator.validate(document)
    document["epcisBody"]["eventList"][0]["reader"] = "door"
    assert not validator.is_valid(document)


@pytest.mark.real_time
async def test_a_webhook_gets_it():
    async with Hook() as hook:
        webhook = WebhookConfig(hook.url, "epcis")
        async with running(GatewayConfig({"door": ReaderConfig("sim://")}, None, webhook=webhook)):
            await until(lambda: hook.accepted)
    _, headers, body, _ = hook.requests[0]
    assert (headers["Content-Type"], body["type"]) == ("application/ld+json", "EPCISDocument")
    assert body["epcisBody"]["eventList"][0]["epcList"][0].startswith("urn:epc:id:sgtin:")


@pytest.mark.parametrize(
    ("scheme", "elements", "link"),
    [
        ("sgtin+", "(01)80614141123458(21)a/b(10)L1(17)270131", "01/80614141123458/21/a%2Fb"),
        ("dsgtin+", "(01)80614141123458(21)7(17)270131", "01/80614141123458/21/7"),
        ("sscc+", "(00)106141412345678908(37)12", "00/106141412345678908"),
    ],
)
def test_a_digital_link_has_the_key_and_serial_alone(scheme, elements, link):
    epc = encode_epc(elements, scheme=scheme)
    payloads = [message_of(item, "g").payload for item in (TagRead(epc), Arrived(epc, *STAY))]
    found = json.loads(epcis_document(payloads))["epcisBody"]["eventList"]
    assert [event["epcList"] for event in found] == [[f"https://id.gs1.org/{link}"]] * 2
