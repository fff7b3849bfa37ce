"""What becomes of a command for one tag whose blocks have the wrong sizes."""

from nur_async.drivers.nur.wire import access, chips, custom, gen2v2
from nur_async.drivers.nur.wire.catalog import forms_of
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.module import (
    MalformedHandler,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
)

_COMMON_SIZE = 5  # the flags and the password
_SELECTED, _WIDE_SELECT = 0x02, 0x04
_NO_COMMON_BLOCK, _BAD_SELECTION, _BAD_DATA = 1, 2, 8
_WRITES = (access.WRITE.code, access.BLOCK_WRITE.code, access.SIZED_BLOCK_WRITE.code)
_WRITE_HEAD = 6  # the bank, the address and the word count
_MOST_BYTES_IGNORED = 16

_Answer = tuple[Status, int]


def _block_start(payload: bytes) -> int | None:
    """Return where the command's own block begins, or `None` after a malformed selection."""
    if not payload[0] & _SELECTED:
        return _COMMON_SIZE
    head = 11 if payload[0] & _WIDE_SELECT else 7
    selection = payload[_COMMON_SIZE + 1 :]
    if len(selection) < head:
        return None
    size = head + (int.from_bytes(selection[head - 2 : head], "little") + 7) // 8
    is_valid = payload[_COMMON_SIZE] == size <= len(selection)
    return _COMMON_SIZE + 1 + size if is_valid else None


def _nearest_form(code: int, payload: bytes, start: int) -> bytes | None:
    """Resize a payload to fit a form, as the firmware reads its fields at any length.

    So bytes behind the block are ignored, and missing ones are made up, here as zeros.
    """
    sizes = [*range(len(payload) - 1, start - 1, -1)][:_MOST_BYTES_IGNORED]
    if start < len(payload):
        sizes.insert(0, start + 1 + payload[start])  # by the block's own size
    for size in sizes:
        resized = payload[:size].ljust(size, b"\0")
        if any(form.fits(resized) for form in forms_of(code)):
            return resized
    return None


def _handler(code: int, modern: _Answer, older_detail: int, *, is_strict: bool) -> MalformedHandler:
    def handle(module: Module, payload: bytes) -> Reinterpreted:
        is_modern = module.model.modern
        if len(payload) < _COMMON_SIZE and not is_modern:
            raise Refusal(Status.BAD_PARAMETER, _NO_COMMON_BLOCK)
        payload = payload.ljust(_COMMON_SIZE, b"\0")
        if (start := _block_start(payload)) is None:
            raise Refusal(Status.BAD_PARAMETER, _BAD_SELECTION)
        if code == access.KILL.code:  # it has no block
            return Reinterpreted(payload[:start])
        if not (nearest := _nearest_form(code, payload, start)):
            if is_modern:
                raise Refusal(*modern)
            is_short_of_data = code in _WRITES and payload[start : start + 1] > bytes([_WRITE_HEAD])
            raise Refusal(Status.BAD_PARAMETER, _BAD_DATA if is_short_of_data else older_detail)
        if is_modern and is_strict:
            raise Refusal(*(modern if modern[0] is Status.BAD_LENGTH else [Status.BAD_LENGTH]))
        return Reinterpreted(nearest)

    return handle


# The command, NUR2's and NUR3's answer, L2's detail byte, and whether the former check the length.
_RULES = (
    (access.READ, (Status.BAD_PARAMETER, 5), 5, False),
    (access.WRITE, (Status.BAD_PARAMETER, 6), 6, True),
    (access.BLOCK_WRITE, (Status.BAD_PARAMETER, 6), 6, True),
    (access.SIZED_BLOCK_WRITE, (Status.BAD_PARAMETER, 6), 6, True),
    (access.BLOCK_ERASE, (Status.BAD_PARAMETER, 5), 5, False),
    (access.LOCK, (Status.BAD_PARAMETER, 9), 9, False),
    (access.KILL, (Status.BAD_PARAMETER, 9), 9, False),
    (access.GET_PERMALOCK, (Status.BAD_PARAMETER, 9), 9, False),
    (custom.CUSTOM_READ, (Status.BAD_PARAMETER, 5), 5, False),
    (custom.CUSTOM_WRITE, (Status.BAD_PARAMETER, 6), 6, False),
    (custom.CUSTOM_BLOCK_WRITE, (Status.BAD_PARAMETER, 6), 6, False),
    (custom.CUSTOM_EXCHANGE, (Status.BAD_PARAMETER, 12), 6, False),
    (gen2v2.UNTRACEABLE, (Status.BAD_LENGTH, 14), 5, False),
    (chips.SET_READ_PROTECT, (Status.BAD_LENGTH, 13), 6, True),
    (chips.SET_EAS, (Status.BAD_LENGTH, 13), 6, True),
    (chips.GET_QT, (Status.BAD_PARAMETER, 11), 6, False),
)
MALFORMED_HANDLERS: MalformedHandlers = {
    command.code: _handler(command.code, modern, older_detail, is_strict=is_strict)
    for command, modern, older_detail, is_strict in _RULES
}
