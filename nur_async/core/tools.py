"""What `nur info`, `events`, `antennas` and `gpio`, and the setup file, need of a family."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from nur_async.core.configure import apply, family_settings
from nur_async.core.reader import Reader
from nur_async.errors import UnsupportedError

R = TypeVar("R", bound=Reader)


class Tools(Generic[R]):
    """The commands' work on one open reader.

    A family's subclass overrides what its readers can do. As it stands, this class serves a
    reader that only reads and drives fixed pins.
    """

    title: ClassVar[str]
    """The family's name in messages."""
    file_settings: ClassVar[Sequence[str]] = ("power_dbm", "antennas")
    """The settings that the family's setup files may hold."""
    applied_first: ClassVar[Sequence[str]] = ("region", "power_dbm")
    """Those that others depend on. A region limits the power, which clears stronger antennas'."""

    def __init__(self, reader: R) -> None:
        self.reader = reader

    async def details(self) -> dict[str, Any]:
        """Return what `nur info` shows beside `reader.info` and the power."""
        return {}

    async def enable_input_events(self) -> None:
        """Make the reader report changes of its inputs, if it must be told to and is able to."""

    def require_measuring(self, *, chosen: bool, tune: bool) -> None:
        """Raise `UnsupportedError` unless it can measure `chosen` antennas, and `tune` them."""
        if chosen:
            raise UnsupportedError(f"a {self.title} reader measures only the port that it is on")
        if tune:
            raise UnsupportedError(f"{self.title} readers cannot tune an antenna")

    async def antennas_to_measure(self, only: Sequence[int | str] | None) -> dict[int, str | None]:
        """Return the numbers and names of the antennas in `only`, or of all that are in use.

        The result is empty if the reader measures just the port that it is on.
        """
        return {}

    async def reflected_dbm(self, antenna: int | None) -> float:
        """Measure the power that `antenna` reflects, or for `None` the present port."""
        raise UnsupportedError(f"{self.title} readers cannot measure reflected power")

    async def tune(self, antenna: int, *, save: bool) -> None:
        """Tune `antenna`. With `save`, the reader keeps the tuning over a restart."""
        raise UnsupportedError(f"{self.title} readers cannot tune an antenna")

    @classmethod
    def parse_pin_config(cls, text: str) -> Any:
        """Parse a `PIN=SETTING` that is no level, for `update_pins`, before connecting."""
        if text.partition(":")[0] in ("off", "input", "output"):
            raise UnsupportedError(f"the pins of a {cls.title} reader cannot be configured")
        raise ValueError(f"a pin's setting must be high or low on this reader, not {text!r}")

    async def input_pins(self) -> Sequence[int]:
        """Return the numbers of the fixed inputs."""
        return ()

    async def update_pins(
        self, configs: Mapping[int, Any], levels: Mapping[int, bool]
    ) -> list[dict[str, Any]]:
        """Configure and drive pins, and return a row for each pin whose state is known.

        A row has `pin`, `function` and `high`, and may have `enabled`, `action` and `edge`.
        """
        rows = [
            {"pin": pin, "function": "input", "high": await self.reader.gpio.get(pin)}
            for pin in await self.input_pins()
        ]
        for pin, high in levels.items():
            await self.reader.gpio.set(pin, high)
            rows.append({"pin": pin, "function": "output", "high": high})
        return rows

    @classmethod
    def check_file_setting(cls, name: str, value: object) -> object:
        """Return the value of one of the family's own `file_settings`, as a reader would show it.

        Raises a `ValueError` that names the setting. Powers and antennas are not asked about.
        """
        return value

    async def read_file_settings(self) -> dict[str, Any]:
        """Return those of `file_settings` that this reader has."""
        fields = await family_settings(self.reader).read_fields()
        return {name: value for name, value in fields.items() if name in self.file_settings}

    async def write_file_setting(self, name: str, value: object) -> None:
        """Make one of `file_settings`."""
        await apply(self.reader, family_settings(self.reader).parse_shown({name: value}))
