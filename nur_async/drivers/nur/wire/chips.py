"""Commands for NXP and Impinj Monza 4 tag chips."""

from dataclasses import dataclass

import construct as c

from nur_async.drivers.nur.wire.access import sized, tag_command
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import FLAG, U8, U16, adapt


@dataclass(frozen=True)
class MonzaQt:
    """A Monza QT chip's privacy: whether it shortens its range, and shows its public memory."""

    short_range: bool = False
    public: bool = False


_QT = adapt(
    U16,
    lambda word: MonzaQt(bool(word & 0x8000), bool(word & 0x4000)),
    lambda qt: 0x8000 * bool(qt.short_range) | 0x4000 * bool(qt.public),
)

SET_READ_PROTECT: Command[None] = tag_command("set_read_protect", 0x50, sized("on" / FLAG))
SET_EAS: Command[None] = tag_command("set_eas", 0x51, sized("on" / FLAG))
CHECK_EAS: Command[None] = Command("check_eas", 0x52, radio=True)
START_EAS: Command[None] = Command("start_eas", 0x54, c.Struct(c.Const(1, U8)), radio=True)
STOP_EAS: Command[None] = Command("stop_eas", 0x54, c.Struct(c.Const(0, U8)), radio=True)
GET_QT: Command[MonzaQt] = tag_command("get_qt", 0x53, sized(c.Const(0, U8)), _QT, repeatable=True)
SET_QT: Command[None] = tag_command("set_qt", 0x53, sized(c.Const(0, U8), "qt" / _QT))
