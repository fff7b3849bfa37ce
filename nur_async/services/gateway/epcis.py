"""Events as an EPCIS 2.0 document, in JSON-LD."""

import json
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from nur_async._tds.keys import KEYS
from nur_async.services.gateway.messages import VERSION
from nur_async.services.gs1 import decode_epc
from nur_async.services.gs1.identity import from_text
from nur_async.services.plain import utc

_STANDARD_CONTEXT = "https://ref.gs1.org/standards/epcis/2.0.0/epcis-context.jsonld"
_OWN_CONTEXT = {"nur": "urn:nur-async:epcis:"}
_ISO_TOGGLE = 0x0100  # in the PC word, whose low byte is then the AFI
_STEP_OF_EVENT = {"arrived": "arriving", "departed": "departing"}
_STEP_OF_DIRECTION = {"in": "arriving", "out": "departing"}
_EXTENSIONS = (
    *("event", "gateway", "reader", "antenna", "zone", "from_zone"),
    *("portal", "direction", "confidence", "rssi", "peak_rssi", "reads", "dwell", "data"),
    "problems",
)


def epcis_document(payloads: Iterable[bytes], extensions: bool = True) -> bytes | None:
    """Make an `ObjectEvent` of each message that has tags. Return `None` if none has any."""
    events = [event for payload in payloads for event in _object_events(json.loads(payload))]
    if not events:
        return None
    document: dict[str, Any] = {
        "@context": [_STANDARD_CONTEXT, _OWN_CONTEXT] if extensions else [_STANDARD_CONTEXT],
        "type": "EPCISDocument",
        "schemaVersion": "2.0",
        "creationDate": utc(time.time()),
        "nur:version": VERSION,
        "epcisBody": {"eventList": events},
    }
    if not extensions:
        for part in (document, *events):
            for key in [key for key in part if key.startswith("nur:")]:
                del part[key]
    return json.dumps(document).encode()


def _object_events(message: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the message's event, or for a passage one for each direction that its tags took."""
    if "epc" in message:
        yield _object_event(message, [message])
        return
    by_direction: dict[str, list[dict[str, Any]]] = {}
    for crossing in message.get("crossings", ()):  # an input's edge has none
        by_direction.setdefault(crossing["direction"], []).append(crossing)
    for direction, tags in by_direction.items():
        identity = uuid.uuid5(uuid.UUID(message["id"]), direction)
        yield _object_event(message | {"id": identity, "direction": direction}, tags)


def _object_event(message: dict[str, Any], tags: list[dict[str, Any]]) -> dict[str, Any]:
    event = {
        "type": "ObjectEvent",
        "eventID": f"urn:uuid:{message['id']}",
        "eventTime": message["time"],
        "eventTimeZoneOffset": "+00:00",
        "action": "OBSERVE",
        "epcList": list(dict.fromkeys(map(_epc_uri, tags))),
        "readPoint": {"id": _read_point(message)},
    }
    step = _STEP_OF_EVENT.get(message["event"]) or _STEP_OF_DIRECTION.get(
        message.get("direction", "")
    )
    if step:
        event["bizStep"] = step
    return event | {
        f"nur:{key}": message[key] for key in _EXTENSIONS if message.get(key) is not None
    }


def _epc_uri(tag: dict[str, Any]) -> str:
    """Return the pure identity, or for a tag without one the Tag Data Standard's raw URI."""
    epc, pc = tag["epc"], tag.get("pc") or 0
    if pc & _ISO_TOGGLE:
        return f"urn:epc:raw:{4 * len(epc)}.x{pc & 0xFF:02X}.x{epc}"
    if "gs1" in tag:
        uri = tag["gs1"] and tag["gs1"]["uri"]
    else:
        uri = (meaning := decode_epc(epc)) and meaning.uri
    return _without_added_data(uri) if uri else f"urn:epc:raw:{4 * len(epc)}.x{epc}"


def _without_added_data(uri: str) -> str:
    """Cut a Digital Link down to the key and serial. A batch or a date is no part of an EPC."""
    if uri.startswith("urn:"):
        return uri
    found = from_text(uri)
    key = {ai: value for ai, value in found.elements.items() if ai in KEYS[found.kind].ais}
    return replace(found, elements=key).uri()


def _read_point(message: dict[str, Any]) -> str:
    kind = next(key for key in ("portal", "zone", "reader") if message.get(key))
    gateway, name = (quote(message[key], safe="", errors="replace") for key in ("gateway", kind))
    return f"urn:nur-async:{gateway}:{kind}:{name}"
