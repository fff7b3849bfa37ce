"""Taking passwords out of frames, for logs and captures."""

from typing import Any

from nur_async.gen2 import Bank
from nur_async.wire.nur import access, custom
from nur_async.wire.nur.catalog import forms_of, identify
from nur_async.wire.nur.command import Command
from nur_async.wire.nur.layout import Fields

_MAY_RETURN_PASSWORDS = {access.READ.code, custom.CUSTOM_READ.code, custom.CUSTOM_EXCHANGE.code}


def has_secret_data(command: Command[Any], fields: Fields) -> bool:
    return command.opaque or fields.get("bank") == Bank.RESERVED


def mask_request(body: bytes) -> bytes:
    """`body` with zeros for every password. What cannot be understood is all zeroed."""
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
    """`body` with zeros for its data, unless `request` shows that it holds no password."""
    if body[1:2] != b"\0" or (forms_of(body[0]) and body[0] not in _MAY_RETURN_PASSWORDS):
        return body
    found = identify(request) if request else None
    if found and not has_secret_data(*found):
        return body
    return body[:2] + bytes(len(body) - 2)
