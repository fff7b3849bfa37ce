"""Taking passwords out of frames, for logs and captures."""

from typing import Any

from nur_async.drivers.nur.wire import access, custom, gen2x, inventory, notifications
from nur_async.drivers.nur.wire.catalog import forms_of, identify
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.frame import NOTIFICATION, WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.gen2 import Bank

_MAY_RETURN_PASSWORDS = {access.READ.code, custom.CUSTOM_READ.code, custom.CUSTOM_EXCHANGE.code}
# Where the records start in a frame's body, by its code.
_RECORDS_IN_REPLIES = {inventory.FETCH_TAGS.code: 2, inventory.FETCH_IDS.code: 2}
_RECORDS_IN_NOTIFICATIONS = {
    notifications.INVENTORY.code: notifications.RECORDS_START,
    notifications.INVENTORY_EX.code: notifications.RECORDS_START,
    notifications.TRACKING.code: 2 + 13,
}
# Offsets from a record's length byte.
_ID_AT, _DATA_LENGTH_AT, _EPC_AT = 2, 9, 13
_MOST_WORDS_TAKEN = 32


def has_secret_data(command: Command[Any], fields: Fields) -> bool:
    return command.opaque or fields.get("bank") == Bank.RESERVED


def mask_request(body: bytes) -> bytes:
    """Return `body` with zeros for every password. What cannot be understood is all zeroed."""
    found = identify(body)
    if found is None:
        return body[:1] + bytes(len(body) - 1)
    command, fields = found
    if "password" not in fields:
        return body
    masked = fields | {"password": None if fields["password"] is None else 0}
    if "data" in fields and has_secret_data(command, fields):
        masked["data"] = bytes(len(fields["data"]))
    return body[:1] + command.request.build(masked)


def mask_reply(body: bytes, request: bytes | None) -> bytes:
    """Return `body` with zeros for its data, unless `request` shows that it holds no password."""
    if body[0] == gen2x.GET_GEN2X.code:  # reading the settings gives the PIN back
        return body[: 2 + gen2x.PIN_OFFSET].ljust(len(body), b"\0")
    if body[1:2] != b"\0" or (forms_of(body[0]) and body[0] not in _MAY_RETURN_PASSWORDS):
        return body
    found = identify(request) if request else None
    if found and not has_secret_data(*found):
        return body
    return body[:2] + bytes(len(body) - 2)


class RecordMask:
    """Masks what inventory + read takes from the reserved bank, for one connection.

    A record does not say which bank its data is from, so this follows the requests. It masks
    whenever it cannot be sure: until the first setting, since an earlier program may have left
    one, and from a setting of the reserved bank until the buffer is cleared under another.
    """

    def __init__(self) -> None:
        self._setting_is_secret = self._may_be_on = self._buffer_is_secret = True
        self._data_only = self._buffer_has_data_only = False

    def note_request(self, body: bytes) -> None:
        """Call with every request, also while nothing is logged."""
        if body[0] == inventory.CLEAR_BUFFER.code:
            self._buffer_is_secret = self._buffer_has_data_only = False
        elif body[0] == inventory.SET_INVENTORY_READ.code and (found := identify(body)):
            self._note_setting(found[1])
        else:
            return
        if self._setting_is_secret and self._may_be_on:
            self._buffer_is_secret = True
            self._buffer_has_data_only |= self._data_only

    def _note_setting(self, fields: Fields) -> None:
        if "bank" in fields:
            is_secret = fields["bank"] == Bank.RESERVED
            may_be_refused = (
                not 1 <= fields["words"] <= _MOST_WORDS_TAKEN
                or fields["kind"] > inventory.ReadKind.DATA_ONLY
            )
            if may_be_refused and not is_secret:  # then the setting before it stays
                self._may_be_on |= fields["on"]
                return
            self._setting_is_secret = is_secret
            self._data_only = bool(fields["kind"] & inventory.ReadKind.DATA_ONLY)
        self._may_be_on = fields.get("on", self._may_be_on)

    def mask(self, frame: Frame) -> bytes:
        """Return a reply's or notification's body, with possible passwords in records zeroed."""
        body = frame.body
        starts = _RECORDS_IN_NOTIFICATIONS if frame.flags & NOTIFICATION else _RECORDS_IN_REPLIES
        if not self._buffer_is_secret or frame.code not in starts:
            return body
        masked, at = bytearray(body), starts[frame.code]
        while at < len(body):
            end = min(at + 1 + body[at], len(body))
            start = min(at + self._secret_offset(frame, body[at:end]), end)
            masked[start:end] = bytes(end - start)
            at = end
        return bytes(masked)

    def _secret_offset(self, frame: Frame, record: bytes) -> int:
        with_data = bool(frame.flags & WITH_READ_DATA)
        if frame.code == inventory.FETCH_IDS.code:
            return _ID_AT if self._buffer_has_data_only else len(record)
        epc_at = _EPC_AT + 1 if with_data else _EPC_AT
        if self._buffer_has_data_only:
            return epc_at
        if not with_data or len(record) <= _DATA_LENGTH_AT:
            return len(record)
        # An earlier program's data-only read has its data in the EPC's place, and a length of 0.
        data_length = record[_DATA_LENGTH_AT]
        return max(len(record) - data_length, epc_at) if data_length else epc_at
