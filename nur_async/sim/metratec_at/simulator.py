"""The simulated AT reader's side of the link: lines, blocks, streams and dispatch."""

import itertools
import re
from collections import Counter

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.drivers.metratec_at.wire.lines import MAX_COMMAND_BYTES
from nur_async.sim.field import TagField, TagResponse
from nur_async.sim.metratec_at import tags
from nur_async.sim.metratec_at.settings import SETTINGS, levels
from nur_async.sim.metratec_at.state import (
    INVENTORY_DEFAULTS,
    MODELS,
    Arguments,
    Refusal,
    State,
    require,
)
from nur_async.sim.options import Option, SimulatorSpec
from nur_async.sim.scene import Scene
from nur_async.sim.simulator import Simulator

_RESET_SECONDS = 0.02
_COMMAND = re.compile(r"AT\+([A-Za-z]+)(\?|=.+|)")
_ECHO = {"ATE0": False, "ATE=0": False, "ATE1": True, "ATE=1": True}
_STOPS = {"BINV": ("CINV", "CMINV"), "BMINV": ("CMINV",), "BINVR": ("CINVR",)}
_ONE_OFF = ("INV", "MINV", "INVR", "TID")
_ANTENNA_ERROR = "<Antenna Error>"
_USUAL_REPORT_MS = 250


class MetratecAtSimulator(Simulator):
    """A metraTec reader that speaks AT commands. A restart is silent, and loses every setting.

    `model` is `pulsar-lr`, `plrm`, `deskid-v2`, `deskid-v2-fcc`, `qrg2`, `qrg2-fcc`, `dwarfg2-v2`,
    `dwarfg2-mini-v2` or `dwarfg2-xr-v2`. `inventory_fields` gives `AT+INVS` 3 to 8 fields in place
    of the model's, and `echo` is the echo's state at power-up. A tag's `antenna` counts from 0.
    """

    family = "metratec-at"
    _spec = SimulatorSpec(
        models=tuple(MODELS),
        options={"inventory_fields": Option(int), "echo": Option(bool)},
    )

    @typed
    def __init__(
        self,
        tags: int | TagField = 10,
        *,
        model: str = "pulsar-lr",
        inventory_fields: int | None = None,
        echo: bool = False,
        seed: int = 0,
        interval: float = 0.05,
    ) -> None:
        if model not in MODELS:
            raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
        self._model, self._starts_with_echo = MODELS[model], bool(echo)
        if inventory_fields is not None:
            fields = check.whole("inventory_fields", inventory_fields, 3, len(INVENTORY_DEFAULTS))
            self._model = self._model._replace(inventory_fields=fields)
        super().__init__(tags, seed, 1, interval)
        self.serial = f"{seed % 10**16:016d}"
        self._inputs: dict[int, bool] = {}
        self._bad_antennas: set[int] = set()
        self._stream_name = ""
        self._power_up()

    @property
    def transmitting(self) -> bool:
        return self.streaming

    @property
    def power_dbm(self) -> int:
        """The highest transmit power that any antenna has now."""
        return max(self._state.powers)

    @typed
    def set_input(self, pin: int, high: bool) -> None:
        self._check_pin(pin, self._model.inputs)
        if self._inputs.get(pin, False) != bool(high):
            self._inputs[pin] = bool(high)
            if self._state.input_events:
                self.notify(f"+IEV: {pin + 1},{'HIGH' if high else 'LOW'}")

    def output(self, pin: int) -> bool:
        self._check_pin(pin, self._model.outputs)
        is_signalling = self._state.high_on_tag[:1] == [pin + 1] and "tag signal" in self._timers
        return is_signalling or self._state.outputs.get(pin, False)

    @typed
    def set_antenna_fault(self, antenna: int, on: bool = True) -> None:
        """Pull an antenna's cable, or put it back."""
        check.whole("antenna", antenna, 0, self._state.antennas - 1)
        (self._bad_antennas.add if on else self._bad_antennas.discard)(antenna + 1)

    @typed
    def notify(self, *lines: str) -> None:
        """Send any lines unasked, as one block."""
        self._send(_block(list(lines)), "notifications")

    def _check_pin(self, pin: int, count: int) -> None:
        if not count:
            raise ValueError(f"pin cannot be used, since a {self._model.name} has no such pins")
        check.whole("pin", pin, 0, count - 1)

    def _power_up(self) -> None:
        model = self._model
        self._state = state = State(
            model,
            list(INVENTORY_DEFAULTS[: model.inventory_fields]),
            self._starts_with_echo,
            model.regions[0],
            [model.max_power_dbm] * model.ports,
        )
        if isinstance(self.field, Scene) and model.ports > 1:
            if (beyond := self.field.ports - model.ports) > 0:
                state.set_multiplexers([0] * (model.ports - 1) + [beyond + 1])
            state.sequence = [self.field.ports]
        self._new_connection()

    def _new_connection(self) -> None:
        self._unfinished = b""

    def _announce_boot(self) -> None:
        """Say nothing, since no boot message is known."""

    def _accepts_baud_rate(self, baud_rate: int) -> bool:
        return baud_rate == 115_200

    def _received(self, data: bytes) -> None:
        *lines, rest = (self._unfinished + data).replace(b"\n", b"\r").split(b"\r")
        self._unfinished = rest[:MAX_COMMAND_BYTES]
        for line in filter(None, lines):
            if self._hung:
                return
            self.requests.append(line)
            self._run(line.decode("latin-1"))

    def _run(self, line: str) -> None:
        echo = f"{line}\r\n" if self._state.echo else ""
        command = _COMMAND.fullmatch(line)
        name = command[1].upper() if command else ""
        if name in _STOPS and self.streaming and self.faults.ignore_stop:
            return
        try:
            require(len(line) < MAX_COMMAND_BYTES)
            if (status := self._refusal()) is not None:
                raise Refusal(status)
            lines = self._command(name, command[2]) if command else self._basic_command(line)
        except Refusal as refusal:
            self._send(self._failure(name, str(refusal)))
            return
        data = "\r".join(lines) + "\r\n\r\n" if lines else ""
        self._send(f"\r\n{echo}{data}OK\r\n".encode("latin-1"))
        if name == "RST":
            self.reboot(_RESET_SECONDS)

    def _failure(self, name: str, message: str) -> bytes:
        lines = [f"+{name}: <{message}>"]
        if self._model.is_recent and name not in _STOPS:
            lines = [f"+ERR: <22: {message}>"]
        return (_block(lines) if message else b"") + _block(["ERROR"])

    def _basic_command(self, line: str) -> list[str]:
        model = self._model
        if line == "ATI":
            return [
                f"+SW: {model.name} {model.firmware}",
                f"+HW: {model.name} 0100",
                f"+SERIAL: {self.serial}",
            ]
        require(line == "AT" or line in _ECHO)
        self._state.echo = _ECHO.get(line, self._state.echo)
        return []

    def _command(self, name: str, rest: str) -> list[str]:
        """Run an `AT+` command, and return the lines of its reply."""
        if rest == "?":
            values = self._query(name)
        elif name in SETTINGS:
            values = self._set(name, Arguments(rest[1:]))
        else:
            values = self._act(name, Arguments(rest[1:]))
        return [f"+{name}: {value}" for value in values]

    def _query(self, name: str) -> list[str]:
        if name == "IN":
            require(self._model.inputs)
            return levels(self._inputs, self._model.inputs)
        setting = SETTINGS.get(name)
        if not (setting and setting.read and setting.is_present(self._state)):
            raise Refusal
        values = setting.read(self._state)
        return [values] if isinstance(values, str) else values

    def _set(self, name: str, arguments: Arguments) -> list[str]:
        state = self._state
        require(SETTINGS[name].is_present(state))
        SETTINGS[name].write(state, arguments)
        if name == "HBT":
            self._stop("heartbeat")
            if state.heartbeat:
                self._every("heartbeat", lambda: state.heartbeat, lambda: self.notify("+HBT"))
        return []

    def _act(self, name: str, arguments: Arguments) -> list[str]:
        state = self._state
        if name in ("RST", "TEMP"):
            arguments.end()
            return ["30,50,40"] if name == "TEMP" else []
        if name in _STOPS:
            if not (self.streaming and self._stream_name in _STOPS[name]):
                raise Refusal("Inventory is not running")
            self._stop("round")
            return []
        require(name in (*tags.PARSERS, *_ONE_OFF, "SEL", "CINV", "CMINV", "CINVR"))
        require(self._model.ports > 1 or "MINV" not in name)
        if self.streaming:  # what real firmware does is not published
            raise Refusal("Inventory is running")
        if name == "SEL":
            tags.send_select(state, self.field, arguments, self._now())
            return []
        if name in tags.PARSERS:
            action, start = tags.parse(state, name, arguments)
            found = self._answering(state.antenna)
            return [_ANTENNA_ERROR] if found is None else tags.run(action, start, found)
        return self._inventory(name, arguments)

    def _inventory(self, name: str, arguments: Arguments) -> list[str]:
        state = self._state
        has_duration = name.endswith("INVR") and arguments.left
        seconds = (arguments.number(range(1, 2**16)) if has_duration else _USUAL_REPORT_MS) / 1000
        arguments.end()
        state.reported.clear()
        if name == "INV":
            return self._round(state.antenna)[:-1]
        if name == "MINV":
            return [line for antenna in state.antennas_in_turn for line in self._round(antenna)]
        if name == "INVR":
            return self._report(seconds)
        if name == "TID":
            found = self._answering(state.antenna) or []
            return [response.tag.tid.hex().upper() for response in found] or [tags.NO_TAGS]
        self._start_stream(name, seconds)
        return []

    def _start_stream(self, name: str, report_seconds: float) -> None:
        state, turns = self._state, itertools.count()

        def each_round() -> None:
            antennas = state.antennas_in_turn if name == "CMINV" else [state.antenna]
            if name == "CINVR":
                lines = [*self._report(report_seconds), "<REPORT FINISHED>"]
            else:
                lines = self._round(antennas[next(turns) % len(antennas)])
            self.reads_reported += sum(not line.startswith("<") for line in lines)
            self.notify(*(f"+{name}: {line}" for line in lines))

        self._stream_name = name
        self._every(
            "round", lambda: report_seconds if name == "CINVR" else self.interval, each_round
        )

    def _answering(self, antenna: int) -> list[TagResponse] | None:
        """Return the tags that answer at an antenna, or `None` if it is bad."""
        state = self._state
        if antenna in self._bad_antennas:
            return None
        found = tags.answering(state, self.field, antenna, self._now())
        if found and state.high_on_tag:
            self._after("tag signal", state.high_on_tag[1] / 1000, lambda: None)
        return found

    def _round(self, antenna: int) -> list[str]:
        found = self._answering(antenna)
        lines = [_ANTENNA_ERROR] if found is None else tags.inventory_lines(self._state, found)
        named = f", ANT={antenna}" if self._model.is_recent else ""
        return [*(lines or [tags.NO_TAGS]), f"<ROUND FINISHED{named}>"]

    def _report(self, seconds: float) -> list[str]:
        """Return each tag once, with how often the rounds of so many seconds would read it."""
        antennas = self._state.antennas_in_turn
        found = [one for antenna in antennas for one in self._answering(antenna) or []]
        rounds = max(round(seconds / self.interval / len(antennas)), 1)
        counts, latest = Counter(one.tag for one in found), {one.tag: one for one in found}
        lines = [
            line
            for tag, response in latest.items()
            for line in tags.inventory_lines(self._state, [response], rounds * counts[tag])
        ]
        return lines or [tags.NO_TAGS]


def _block(lines: list[str]) -> bytes:
    return ("\r\n" + "\r".join(lines) + "\r\n").encode("latin-1")
