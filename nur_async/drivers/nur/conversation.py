"""Sending commands to a NUR reader, and keeping track of its setup."""

from typing import Any, TypeVar

from nur_async._text import printable
from nur_async.core.link import Address, Link, Options
from nur_async.drivers.nur import bad_values
from nur_async.drivers.nur.protocol import NurProtocol
from nur_async.drivers.nur.searching import with_time_to_search
from nur_async.drivers.nur.wire import access, inventory, rf, setup
from nur_async.drivers.nur.wire.capabilities import Capabilities, Feature
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.records import RecordFormat
from nur_async.drivers.nur.wire.setup import OpFlag
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import (
    CommandError,
    NotReadyError,
    ProtocolError,
    SetupRejectedError,
    UnsupportedError,
)
from nur_async.gen2 import InventoryRead

T = TypeVar("T")

READ_OFF = inventory.SWITCH_INVENTORY_READ(on=False)
FIRST_GENERATION = Capabilities(Feature(0), 27, 1, 500, 20)
"""Modules that cannot be asked for their capabilities all send 27 dBm down to 8."""
_OLDEST_SETUP_FLAGS = 0x1FFF
_NOT_SUPPORTED = bytes([Status.BAD_PARAMETER, access.NOT_SUPPORTED])
_TRANSMITTING = frozenset({*range(0x30, 0x47), *range(0x50, 0x55), *range(0x60, 0x68)}) - {0x41}
"""The opcodes that can key the transmitter."""
_NARROW_MASK, _NARROW_PORTS = 0xFF, 4


class Conversation(Link[NurProtocol]):
    """The half of a NUR link that remembers nothing of what the application wants."""

    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.capabilities: Capabilities | None = None
        self.power_scale = FIRST_GENERATION
        self.setup: Fields = {}
        """Every field that this reader has, with its value as last seen and before any loan."""
        self.baseline: Fields = {}
        """The fields that the driver has changed for a while, with the values to put back."""
        self.record_format = RecordFormat(self.name)
        self.carrier_used = False

    @property
    def model(self) -> str:
        return printable(self.info.model) if self.info else "this reader"

    @property
    def mask_field(self) -> str:
        return "antenna_mask_ex" if "antenna_mask_ex" in self.setup else "antenna_mask"

    @property
    def antennas_in_use(self) -> tuple[int, ...]:
        enabled = set_bits(self.setup.get(self.mask_field, 1))
        selected = self.setup.get("selected_antenna", -1)
        return (selected,) if selected in enabled else enabled

    async def send(self, request: Request[T]) -> T:
        """One command inside an operation."""
        return request.command.parse_reply(await self.exchange(request))

    async def exchange(self, request: Request[Any], *accepted: int) -> Frame:
        """The reply's frame. A failure raises, unless its status is `accepted`."""
        command = request.command
        if command.code in _TRANSMITTING:
            self.require_radio()
            self.carrier_used |= command is rf.START_CARRIER
        frame = await self.protocol.exchange(with_time_to_search(request, self.setup, self.timeout))
        if not frame.status or frame.status in accepted:
            return frame
        about_a_tag = command.explain is access.ACCESS_PROBLEMS
        if frame.status == Status.UNKNOWN_COMMAND or (
            about_a_tag and frame.body[1:] == _NOT_SUPPORTED
        ):
            raise UnsupportedError(f"{self.model} does not support {command.name}")
        raise status_error(command.name, frame.status, frame.payload, command.explain)

    async def optional(self, request: Request[T]) -> T | None:
        """The same as `send`, or `None` if the reader refuses."""
        try:
            return await self.send(request)
        except NotReadyError:
            raise
        except (CommandError, UnsupportedError, ProtocolError):
            return None

    def require(self, feature: Feature | None, what: str, certain: bool = False) -> None:
        """A reader that cannot list its features may try, unless its refusal would be silent."""
        known = self.capabilities or (FIRST_GENERATION if certain and self.info else None)
        if feature and known and feature not in known.features:
            raise UnsupportedError(f"{self.model} does not support {what}")

    def require_fields(self, names: Fields | tuple[str, ...]) -> None:
        if lacking := [name for name in names if name not in self.setup]:
            raise UnsupportedError(f"{self.model} does not have the setting {', '.join(lacking)}")

    async def read_setup(self, flags: int | None = None) -> Fields:
        return self._note_setup(setup.present(await self.send(setup.GET_SETUP(flags=flags))))

    async def reload_setup(self) -> None:
        try:
            values = await self.send(setup.GET_SETUP(flags=None))
        except (CommandError, ProtocolError, UnsupportedError):
            values = await self.send(setup.GET_SETUP(flags=_OLDEST_SETUP_FLAGS))
        self.setup = {}
        self._note_setup(setup.present(values))

    async def try_setup(self, changes: Fields) -> tuple[Fields, SetupRejectedError | None]:
        """What the reader made of the fields that it took, and an error for the others."""
        request = setup_request(changes)
        frame = await self.exchange(request, Status.BAD_PARAMETER)
        if not frame.status:
            values = changes | setup.present(request.command.parse_reply(frame))
            return self._note_setup(values), None
        rejected, values = tuple(changes), {}
        if len(frame.payload) >= 4:
            rejected, values = setup.parse_rejection(request.payload, frame.payload)
        taken = {n: v for n, v in self._note_setup(values).items() if n not in rejected}
        return taken, self.rejection({name: changes[name] for name in rejected})

    async def write_setup(self, changes: Fields) -> Fields:
        values, error = await self.try_setup(changes)
        if error:
            raise error
        return values

    def rejection(self, refused: Fields, why: str = "") -> SetupRejectedError:
        what = ", ".join(f"{name}={getattr(v, 'name', v)}" for name, v in refused.items())
        why = why or "check the values against this model"
        message = f"{self.model} refused {what or 'the setup'}; {why}"
        return bad_values.setup_error(refused)(message, Status.BAD_PARAMETER, tuple(refused))

    async def override_setup(self, changes: Fields) -> None:
        """Change fields until this operation or run ends. Nobody sees them changed meanwhile."""
        self.baseline = {name: self.setup[name] for name in changes} | self.baseline
        self.radio.undo_later("setup", self.restore_setup)
        await self.write_setup(changes)

    async def restore_setup(self) -> None:
        if self.baseline:
            await self.try_setup(self.baseline)  # a reader that refuses this has refused the loan
            self.baseline = {}

    async def configure_read(self, request: Request[Any]) -> None:
        """Send an inventory + read setting, and note what it does to records."""
        fields = request.command.parse_request(request.payload)
        with bad_values.reading_along(fields.get("words")):
            await self.send(request)
        data_only = fields["on"] and fields.get("kind", 0) & inventory.ReadKind.DATA_ONLY
        read = self.record_format.read  # it outlasts switching off, as the buffer's records do
        if "bank" in fields:
            read = InventoryRead(fields["bank"], fields["address"], fields["words"])
        self.record_format = self.record_format._replace(data_only=bool(data_only), read=read)

    def _note_setup(self, values: Fields) -> Fields:
        values = values | {
            name: self.baseline[name] for name in self.baseline.keys() & values.keys()
        }
        self.setup |= self._twins_of(values) | values
        flags = self.setup.get("op_flags", 0)
        self.record_format = self.record_format._replace(
            phase=bool(flags & (OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE)),
            link_frequency=bool(flags & OpFlag.EXACT_LINK_FREQUENCY),
        )
        return values

    def _twins_of(self, values: Fields) -> Fields:
        """Two settings each have a narrow and a wide field, and either changes the other."""
        twins: Fields = {}
        if "antenna_mask_ex" in values:
            twins["antenna_mask"] = values["antenna_mask_ex"] & _NARROW_MASK
        elif "antenna_mask" in values:
            twins["antenna_mask_ex"] = values["antenna_mask"]
        if "antenna_power_ex" in values:
            twins["antenna_power"] = values["antenna_power_ex"][:_NARROW_PORTS]
        elif "antenna_power" in values:
            further = self.setup.get("antenna_power_ex", ())[_NARROW_PORTS:]
            twins["antenna_power_ex"] = (*values["antenna_power"], *further)
        return {name: value for name, value in twins.items() if name in self.setup}


def setup_request(changes: Fields) -> Request[Fields]:
    fields = dict.fromkeys(setup.FIELD_NAMES) | changes
    return setup.SET_SETUP(**fields, flags=setup.flags_of(changes))
