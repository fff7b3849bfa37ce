"""Naming the fields of any frame, for `nur decode`."""

from collections.abc import Iterator
from typing import Any, Literal

from nur_async.drivers.nur.wire import accessory, gen2x, inventory, setup
from nur_async.drivers.nur.wire.catalog import forms_of, identify
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.frame import NOTIFICATION, Frame
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.masking import has_secret_data
from nur_async.drivers.nur.wire.notifications import Arrival, decode_event, notification_for
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import ProtocolError

MASKED = "********"
Direction = Literal["request", "reply"]


class Describer:
    """Describes frames in the order sent, so that a reply is read by its request's layout."""

    def __init__(self, show_passwords: bool = False) -> None:
        self._show_passwords = show_passwords
        self._asked: tuple[Command[Any], Fields] | None = None

    def describe(self, frame: Frame, direction: Direction | None = None) -> Fields:
        """Return the frame's kind, name and fields.

        Nothing in a frame tells a request from a reply, so `also` may hold a second reading.
        """
        readings = list(self._readings(frame, direction))
        first = readings[0] if readings else self._unknown(frame, direction)
        if first["kind"] == "request" and first["name"] != "ack":
            self._asked = identify(frame.body)
        elif first["kind"] == "reply":
            self._asked = None
        described = {"code": frame.code, "flags": frame.flags} | first
        return described | ({"also": readings[1]} if readings[1:] else {})

    def _readings(self, frame: Frame, direction: Direction | None) -> Iterator[Fields]:
        if frame.flags & NOTIFICATION:
            yield self._notification(frame)
            return
        asked = self._asked if self._asked and self._asked[0].code == frame.code else None
        request = self._request(frame, lenient=bool(direction)) if direction != "reply" else None
        reply = None
        # Read as a reply, a tag command would show its password as data.
        tag_command = request and "password" in request["fields"]
        if direction != "request" and len(frame.body) > 1 and not tag_command:
            reply = self._reply(frame, asked, lenient=not request)
        yield from filter(None, (reply, request) if asked else (request, reply))

    def _request(self, frame: Frame, lenient: bool) -> Fields | None:
        found = identify(frame.body)
        if not found or not (lenient or _plausible(*found)):
            return None
        command, fields = found
        fields = _named(command, fields)
        if not self._show_passwords and "password" in fields:
            if fields["password"] is not None:
                fields["password"] = MASKED
            if "data" in fields and has_secret_data(*found):
                fields["data"] = MASKED
        return {"kind": "request", "name": command.name, "fields": fields}

    def _reply(
        self, frame: Frame, asked: tuple[Command[Any], Fields] | None, lenient: bool
    ) -> Fields | None:
        forms = [asked[0]] if asked else forms_of(frame.code)
        if not forms:
            return None
        if not asked and frame.code == accessory.CODE:  # only its request tells what it means
            is_reply = lenient or not frame.status
            head = {"kind": "reply", "name": "accessory", "status": frame.status}
            return head | {"fields": {"data": frame.payload}} if is_reply else None
        head = {"kind": "reply", "name": forms[0].name, "status": frame.status}
        if frame.status:
            if not lenient and (frame.payload or frame.status not in list(Status)):
                return None
            error = status_error(forms[0].name, frame.status, frame.payload, forms[0].explain)
            return head | {"error": str(error), "fields": _failure(frame)}
        for strict in (True, False) if lenient else (True,):
            for command in forms:
                try:
                    value = command.parse_reply(frame, strict=strict)
                except ProtocolError:
                    continue
                if frame.code == inventory.FETCH_TAGS.code:
                    value = Arrival(frame).records(2)[0]
                if asked and has_secret_data(*asked) and not self._show_passwords:
                    value = MASKED if isinstance(value, bytes) else value
                fields = _named(command, value)
                if "password" in fields and not self._show_passwords:
                    fields["password"] = MASKED
                return head | {"name": command.name, "fields": fields}
        return None

    def _notification(self, frame: Frame) -> Fields:
        head = {"kind": "notification", "name": notification_for(frame.code).name}
        try:
            fields = dict(vars(decode_event(Arrival(frame))))
            del fields["received_at"]
        except ProtocolError as error:
            return head | {"error": str(error), "fields": {"data": frame.body[1:]}}
        return head | {"status": frame.status, "fields": fields}

    def _unknown(self, frame: Frame, direction: Direction | None) -> Fields:
        forms = forms_of(frame.code)
        secret = forms and not self._show_passwords  # it may be a damaged tag command
        return {
            "kind": direction or "unknown",
            "name": forms[0].name if forms else "unknown",
            "error": "it fits no known layout",
            "fields": {"length": len(frame.body) - 1, "data": MASKED if secret else frame.body[1:]},
        }


def _plausible(command: Command[Any], fields: Fields) -> bool:
    if command is setup.SET_SETUP:
        try:
            setup.checked(setup.present(fields))
        except ValueError:
            return False
    return not command.violations(fields)


def _failure(frame: Frame) -> Fields:
    if frame.code == setup.SET_SETUP.code and len(frame.payload) >= 4:
        return {"rejected": setup.names_of(int.from_bytes(frame.payload[:4], "little"))}
    if frame.code == gen2x.SET_GEN2X.code and frame.payload:  # a request, taken for a reply
        return {"detail": MASKED}
    written = status_error("", frame.status, frame.payload).words_written
    return {"detail": frame.payload} | ({} if written is None else {"words_written": written})


def _named(command: Command[Any], value: Any) -> Fields:
    """Return any decoded value as a dict of named fields."""
    if value is None:
        return {}
    if command.code == setup.GET_SETUP.code:
        return {"flags": value["flags"], **setup.present(value)}
    if hasattr(value, "__dataclass_fields__"):
        return dict(vars(value))
    if isinstance(value, dict):
        return {str(key): item for key, item in value.items() if not str(key).startswith("_")}
    if isinstance(value, list):
        if command is accessory.LIST_SENSORS:
            return {"sensors": value}
        return {"tags" if command.name.startswith("fetch") else "channels": value}
    return {"data" if isinstance(value, bytes) or value == MASKED else "value": value}
