"""What becomes of a command for one tag whose blocks have the wrong sizes."""

from nur_async.sim.nur.module import Encoded, Module, OddHandler, OddHandlers, Refusal, Reread
from nur_async.wire.nur import access, chips, custom, gen2v2
from nur_async.wire.nur.status import Status

_COMMON_SIZE = 5  # the flags and the password
_SELECTED, _WIDE_SELECT = 0x02, 0x04
_NO_COMMON_BLOCK, _BAD_SELECTION = 1, 2

_Answer = tuple[Status, int]


def _block_start(payload: bytes) -> int | None:
    """Where the command's own block begins, or `None` if the selection before it is misshapen."""
    if not payload[0] & _SELECTED:
        return _COMMON_SIZE
    head = 11 if payload[0] & _WIDE_SELECT else 7
    selection = payload[_COMMON_SIZE + 1 :]
    if len(selection) < head:
        return None
    size = head + (int.from_bytes(selection[head - 2 : head], "little") + 7) // 8
    is_sound = payload[_COMMON_SIZE] == size <= len(selection)
    return _COMMON_SIZE + 1 + size if is_sound else None


def _refusing(modern: _Answer, older_detail: int) -> OddHandler:
    def refuse(module: Module, payload: bytes) -> Reread:
        if len(payload) < _COMMON_SIZE and not module.model.modern:
            raise Refusal(Status.BAD_PARAMETER, _NO_COMMON_BLOCK)
        if len(payload) >= _COMMON_SIZE and _block_start(payload) is None:
            raise Refusal(Status.BAD_PARAMETER, _BAD_SELECTION)
        raise Refusal(*(modern if module.model.modern else (Status.BAD_PARAMETER, older_detail)))

    return refuse


_BAD_READ = _refusing((Status.BAD_PARAMETER, 5), 5)
_BAD_WRITE = _refusing((Status.BAD_PARAMETER, 6), 6)
_BAD_LOCK = _refusing((Status.BAD_PARAMETER, 9), 9)
_BAD_NXP = _refusing((Status.BAD_LENGTH, 13), 6)


def _write(module: Module, payload: bytes) -> Encoded | Reread:
    """L2 does not notice that data is missing from a block that gives the right size."""
    start = _block_start(payload) if len(payload) > _COMMON_SIZE else None
    if start is not None and start < len(payload):
        missing = start + 1 + payload[start] - len(payload)
        if missing > 0 and access.WRITE.fits(payload + bytes(missing)):
            if module.model.modern:
                raise Refusal(Status.BAD_LENGTH)
            return Reread(payload + bytes(missing))
    return _BAD_WRITE(module, payload)


ODD_HANDLERS: OddHandlers = {
    access.READ.code: _BAD_READ,
    access.WRITE.code: _write,
    access.BLOCK_WRITE.code: _write,
    access.SIZED_BLOCK_WRITE.code: _BAD_WRITE,
    access.BLOCK_ERASE.code: _BAD_READ,
    access.LOCK.code: _BAD_LOCK,
    access.GET_PERMALOCK.code: _BAD_LOCK,
    custom.CUSTOM_READ.code: _BAD_READ,
    custom.CUSTOM_WRITE.code: _BAD_WRITE,
    custom.CUSTOM_BLOCK_WRITE.code: _BAD_WRITE,
    custom.CUSTOM_EXCHANGE.code: _refusing((Status.BAD_PARAMETER, 12), 6),
    gen2v2.UNTRACEABLE.code: _refusing((Status.BAD_LENGTH, 14), 5),
    chips.SET_READ_PROTECT.code: _BAD_NXP,
    chips.SET_EAS.code: _BAD_NXP,
    chips.GET_QT.code: _refusing((Status.BAD_PARAMETER, 11), 6),
}
