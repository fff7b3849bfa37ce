"""The simulated metraTec reader's side of the link: lines, modes and dispatch."""

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.drivers.metratec.wire.lines import MAX_COMMAND_BYTES, encode_line, without_crc
from nur_async.sim.field import TagField
from nur_async.sim.metratec import tags
from nur_async.sim.metratec.settings import INPUTS, INSTRUCTIONS, OUTPUTS, set_region
from nur_async.sim.metratec.state import FIRMWARES, NAMES, OK, Eeprom, Refusal, State, Words
from nur_async.sim.options import Option, SimulatorSpec
from nur_async.sim.scene import Scene
from nur_async.sim.simulator import Simulator

_RESET_SECONDS = 0.02
_UNFINISHED_LINE_TIMEOUT = 1.0


class MetratecSimulator(Simulator):
    """A metraTec reader. Like a real one, it has no region until the host sets it.

    `model` is `pulsar-mx`, `deskid`, `dwarfg2` or `dwarfg2-mini`, and `firmware` is 3.15 or 2.1.
    A tag's `antenna` is the port of a multiplexer behind which it is.
    """

    family = "metratec"
    _spec = SimulatorSpec(
        models=tuple(NAMES),
        options={"firmware": Option(str, "3.15 (the default) or 2.1.")},
        usage_hint="add ?region=etsi to the URL: like a real one, this reader has no region",
    )

    @typed
    def __init__(
        self,
        tags: int | TagField = 10,
        *,
        model: str = "pulsar-mx",
        firmware: str = "3.15",
        seed: int = 0,
        interval: float = 0.05,
    ) -> None:
        for name, value, known in (("model", model, NAMES), ("firmware", firmware, FIRMWARES)):
            if value not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}, not {value!r}")
        super().__init__(tags, seed, 1, interval)
        self.serial = f"{seed % 10**16:016d}"
        self.antenna_connected = True
        """Without an antenna the reflected power is high, and a PulsarMX refuses a region."""
        self._identity = NAMES[model], FIRMWARES[firmware], Eeprom()
        self._inputs: dict[int, bool] = {}
        self._power_up()

    @property
    def transmitting(self) -> bool:
        return self.streaming or (self._state.field_on and not self._state.asleep)

    @property
    def power_dbm(self) -> int:
        """The transmit power that is set now."""
        return self._state.profiles[self._state.active_slots()[0]]["PWR"]

    @typed
    def set_input(self, pin: int, high: bool) -> None:
        state = self._state
        if self._inputs.get(check.one_of("pin", pin, INPUTS), False) != high:
            self._inputs[pin] = high
            edges = ("BOTH", "RISE" if high else "FALL")
            stored = state.pin_commands.get(pin, "")
            if state.crc:
                stored = without_crc(stored) or ""
            if state.pin_edges.get(pin) in edges and stored == f"#SPIN{pin}#RIP {pin}":
                self.notify(f"IN{pin}{'HI!' if high else 'LOW'}")

    def output(self, pin: int) -> bool:
        return self._state.outputs.get(check.one_of("pin", pin, OUTPUTS), False)

    @typed
    def notify(self, *lines: str) -> None:
        """Send any lines unasked, such as `PLE`."""
        self._say(list(lines), "notifications")

    def _power_up(self) -> None:
        self._state = State(*self._identity)
        if isinstance(self.field, Scene) and self.field.ports > 1:
            self._state.multiplexed = self.field.ports
        self._new_connection()

    def _new_connection(self) -> None:
        self._unfinished = b""

    def _announce_boot(self) -> None:
        self.notify("SRT")

    def _say(self, lines: list[str], kind: str = "replies") -> None:
        state = self._state
        reply = b"".join(encode_line(line, state.crc) for line in lines)
        if reply or (state.end_of_frame and kind == "replies"):
            self._send(reply + b"\n" * state.end_of_frame, kind)

    def _received(self, data: bytes) -> None:
        *lines, rest = (self._unfinished + data).split(b"\r")
        self._unfinished = rest[:MAX_COMMAND_BYTES]
        self._cancel("unfinished")
        if rest:
            self._after("unfinished", _UNFINISHED_LINE_TIMEOUT, self._give_up_on_line)
        for line in lines:
            if self._hung:
                return
            self.requests.append(line)
            try:
                self._run(line.decode("latin-1"))
            except Refusal as refusal:
                self._say([str(refusal)])

    def _give_up_on_line(self) -> None:
        self._unfinished = b""
        self._say(["CRT"])

    def _run(self, line: str) -> None:
        state, name = self._state, line[:3].upper()
        if state.asleep and name not in ("WAK", "RST"):
            return
        if len(line) >= MAX_COMMAND_BYTES:
            raise Refusal("BOF")
        if state.crc or name == "CON":
            bare = without_crc(line)
            if bare is None and name != "CON":
                raise Refusal("CCE")
            line = bare or line
        if (code := self._refusal()) is not None:
            raise Refusal(code)
        # What real firmware does with other commands in continuous mode is not published.
        if self.streaming and name not in ("BRK", "RST", "COF"):
            return
        name, *rest = [word for word in line.upper().split(" ") if word] or [""]
        words = Words(rest)
        if name in tags.PARSERS:
            command = tags.parse(state, Words([name, *rest]))
            self._say(tags.run(state, self.field, command)[0])
        elif name == "CNR":
            self._repeat(words)
        elif name == "RST":
            self._say(OK)
            self.reboot(_RESET_SECONDS, announce=False)
        elif name == "BRK":
            if not (self.streaming and self.faults.ignore_stop):
                self._say(["BRA" if self.streaming else "NCM"])
                self._stop("round")
        else:
            reply = self._instruction(name, words)
            words.end()
            self._say(reply or OK)

    def _instruction(self, name: str, words: Words) -> list[str] | None:
        if name == "RSN":
            return [self.serial]
        if name == "RRP":
            return ["-2 1" if self.antenna_connected else "42 -56"]
        if name in ("STD", "MOD"):
            set_region(self._state, name, words, self.antenna_connected)
            return None
        if name == "RIP":
            self._state.require_pins()
            return ["HI!" if self._inputs.get(words.hex(INPUTS)) else "LOW"]
        if name == "HBT":
            self._state.require_new_firmware()
            seconds = 0 if words.flag("OFF") else words.decimal(range(301))
            self._stop("heartbeat")
            if seconds:
                self._every("heartbeat", lambda: seconds, lambda: self.notify("HBT"))
            return None
        if name not in INSTRUCTIONS:
            raise Refusal("UCO")
        return INSTRUCTIONS[name](self._state, words)

    def _repeat(self, words: Words) -> None:
        until_found = words.flag("BAR")
        command = tags.parse(self._state, words)

        def each_round() -> None:
            lines, found = tags.run(self._state, self.field, command)
            self.reads_reported += found
            self._say(lines, "notifications")
            if until_found and found:
                self._stop("round")
                self._say(["BRA"], "notifications")

        self._every("round", lambda: self.interval, each_round)
        each_round()
