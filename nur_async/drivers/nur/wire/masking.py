"""Taking passwords out of frames, for logs and captures."""

import sys
from typing import Any

from nur_async.drivers.nur.wire import access, custom, gen2x, inventory, notifications
from nur_async.drivers.nur.wire.catalog import forms_of, identify
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.frame import NOTIFICATION, WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.gen2 import Bank, password_bytes

_ALL = sys.maxsize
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


def secret_bytes(command: Command[Any], fields: Fields) -> int:
    """Return how many leading bytes of what a command reads or writes may be passwords."""
    return _ALL if command.opaque else _secret_bytes_at(fields)


def has_secret_data(command: Command[Any], fields: Fields) -> bool:
    return secret_bytes(command, fields) > 0


def _secret_bytes_at(fields: Fields) -> int:
    return password_bytes(fields.get("address", 0)) if fields.get("bank") == Bank.RESERVED else 0


def _zeroed(data: bytes, count: int) -> bytes:
    return data[count:].rjust(len(data), b"\0")


def mask_request(body: bytes) -> bytes:
    """Return `body` with zeros for every password. What cannot be understood is all zeroed."""
    found = identify(body)
    if found is None:
        return body[:1] + bytes(len(body) - 1)
    command, fields = found
    if "password" not in fields:
        return body
    masked = fields | {"password": None if fields["password"] is None else 0}
    if "data" in fields:
        masked["data"] = _zeroed(fields["data"], secret_bytes(command, fields))
    return body[:1] + command.request.build(masked)


def mask_reply(body: bytes, request: bytes | None) -> bytes:
    """Return `body` with zeros for its data, unless `request` shows that it holds no password."""
    if body[0] == gen2x.GET_GEN2X.code:  # reading the settings gives the PIN back
        return body[: 2 + gen2x.PIN_OFFSET].ljust(len(body), b"\0")
    if body[1:2] != b"\0" or (forms_of(body[0]) and body[0] not in _MAY_RETURN_PASSWORDS):
        return body
    found = identify(request) if request else None
    return body[:2] + _zeroed(body[2:], secret_bytes(*found) if found else _ALL)


class RecordMask:
    """Masks what inventory + read takes from the passwords' words, for one connection.

    A record does not say which bank its data is from, so this follows the requests. It masks
    whenever it cannot be sure: until the first setting, since an earlier program may have left
    one, and from a setting of those words until the buffer is cleared under another.
    """

    def __init__(self) -> None:
        # How many leading bytes of a record's data may be passwords.
        self._secret_in_setting = self._secret_in_buffer = _ALL
        self._may_be_on = True
        self._data_only = self._buffer_has_data_only = False

    def note_request(self, body: bytes) -> None:
        """Call with every request, also while nothing is logged."""
        if body[0] == inventory.CLEAR_BUFFER.code:
            self._secret_in_buffer, self._buffer_has_data_only = 0, False
        elif body[0] == inventory.SET_INVENTORY_READ.code and (found := identify(body)):
            self._note_setting(found[1])
        else:
            return
        if self._secret_in_setting and self._may_be_on:
            self._secret_in_buffer = max(self._secret_in_buffer, self._secret_in_setting)
            self._buffer_has_data_only |= self._data_only

    def _note_setting(self, fields: Fields) -> None:
        if "bank" in fields:
            secret = _secret_bytes_at(fields)
            data_only = bool(fields["kind"] & inventory.ReadKind.DATA_ONLY)
            may_be_refused = (
                not 1 <= fields["words"] <= _MOST_WORDS_TAKEN
                or fields["kind"] > inventory.ReadKind.DATA_ONLY
            )
            if may_be_refused:  # then the setting before it stays
                self._secret_in_setting = max(self._secret_in_setting, secret)
                self._data_only |= data_only and secret > 0
                self._may_be_on |= fields["on"]
                return
            self._secret_in_setting, self._data_only = secret, data_only
        self._may_be_on = fields.get("on", self._may_be_on)

    def mask(self, frame: Frame) -> bytes:
        """Return a reply's or notification's body, with possible passwords in records zeroed."""
        body = frame.body
        starts = _RECORDS_IN_NOTIFICATIONS if frame.flags & NOTIFICATION else _RECORDS_IN_REPLIES
        if not self._secret_in_buffer or frame.code not in starts:
            return body
        masked, at = bytearray(body), starts[frame.code]
        while at < len(body):
            end = min(at + 1 + body[at], len(body))
            for offset in self._data_offsets(frame, body[at:end]):
                data = slice(min(at + offset, end), end)
                masked[data] = _zeroed(bytes(masked[data]), self._secret_in_buffer)
            at = end
        return bytes(masked)

    def _data_offsets(self, frame: Frame, record: bytes) -> list[int]:
        """Return each place in a record at which its data may begin."""
        with_data = bool(frame.flags & WITH_READ_DATA)
        if frame.code == inventory.FETCH_IDS.code:
            return [_ID_AT] if self._buffer_has_data_only else []
        epc_at = _EPC_AT + 1 if with_data else _EPC_AT
        offsets = [epc_at] if self._buffer_has_data_only else []
        if with_data and len(record) > _DATA_LENGTH_AT:
            # An earlier program's data-only read has a length of 0, and is in the EPC's place.
            data_length = record[_DATA_LENGTH_AT]
            offsets.append(max(1 + record[0] - data_length, epc_at) if data_length else epc_at)
        return offsets
