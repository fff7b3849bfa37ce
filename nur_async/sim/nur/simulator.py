"""A simulated NUR reader, as a test sees it."""

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.drivers.nur.wire import frame, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.diagnostics import GET_DIAGNOSTICS
from nur_async.drivers.nur.wire.gpio import Sensor
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.field import TagField
from nur_async.sim.nur import firmware, gpio
from nur_async.sim.nur.board import Board
from nur_async.sim.nur.handheld import Controller, SimHandheld
from nur_async.sim.nur.host import FrameOutput, Host, Pacer, ReceivedRequest, RequestParser
from nur_async.sim.nur.models import BARE_MODULES, HANDHELDS, MODELS
from nur_async.sim.nur.module import Module
from nur_async.sim.nur.program import ProgramRunner
from nur_async.sim.options import Option, SimulatorSpec
from nur_async.sim.simulator import Simulator

_HALF_FRAME_SECONDS = 5.0  # L2 then forgets it. NUR2 and NUR3 wait for ever
_MODERN_MAX_REQUEST_LENGTH = 4095


class NurSimulator(Simulator):
    """A Nordic ID reader with the habits of its firmware. `tags` is a count or a field.

    `model` is `nur2`, `nur3`, `l2` or `nur05`, or one of the handhelds `exa21`, `exa31`, `exa51`
    and `exa81`. A round over all the antennas in use takes `interval` seconds, and a request that
    comes meanwhile may cost its tags.

    The reader starts with several antennas enabled in its stored setup. With `factory` it is the
    bare module with its factory settings, which enable antenna 0 only. That one also loses its
    place among the antennas at a setup write or a tag access. `antenna_ports` gives the reader
    fewer ports, and with `line_baud_rate` it sends no faster than such a serial line.

    The reader ends a stream by itself after `stream_timeout` seconds. Without `factory`, four
    antennas are enabled (two on `l2`), `nur2` has network settings and `l2` has sensors. It has
    four ports by default, or one on `nur05`.

    The last three options, which are also attributes, stand for firmware that is not published.
    Without `asks_for_acks` it never sends a report again. Without `reports_empty_rounds` an empty
    round gives no report, whatever `OpFlag.EMPTY_ROUNDS` says. Without `ends_empty_rounds` a stream
    in an empty field sends nothing, not even its stop.

    Raises `ValueError` for a bad argument.
    """

    family = "nur"
    _spec = SimulatorSpec(
        models=tuple(MODELS),
        options={
            "stream_timeout": Option(float, "end a stream after this; 20 by default.", "S"),
            "antenna_ports": Option(int),
            "line_baud_rate": Option(int),
            "factory": Option(bool),
            "asks_for_acks": Option(bool),
            "reports_empty_rounds": Option(bool),
            "ends_empty_rounds": Option(bool),
        },
        needs_url_prefix=False,
    )

    @typed
    def __init__(
        self,
        tags: int | TagField = 10,
        *,
        model: str = "nur2",
        seed: int = 0,
        interval: float = 0.05,
        stream_timeout: float = 20.0,
        factory: bool = False,
        antenna_ports: int | None = None,
        line_baud_rate: int | None = None,
        asks_for_acks: bool = True,
        reports_empty_rounds: bool = True,
        ends_empty_rounds: bool = True,
    ) -> None:
        models = BARE_MODULES | HANDHELDS if factory else MODELS
        if not isinstance(model, str) or model not in models:
            raise ValueError(f"model must be one of {', '.join(models)}, not {model!r}")
        self._model = models[model]
        if antenna_ports is not None:
            ports = check.whole("antenna_ports", antenna_ports, 1, self._model.antennas)
            self._model = self._model.with_ports(ports)
        if line_baud_rate is not None:
            check.whole("line_baud_rate", line_baud_rate, 300, 100_000_000)
        super().__init__(tags, seed, self._model.stored_antennas, interval)
        self.stream_timeout = check.seconds("stream_timeout", stream_timeout)
        """Seconds after which the reader ends a stream by itself."""
        self.asks_for_acks = asks_for_acks
        """If false, the host's next ping does not turn acknowledgements on."""
        self.reports_empty_rounds = reports_empty_rounds
        """If false, an empty round gives no report, whatever the operation flags say."""
        self.ends_empty_rounds = ends_empty_rounds
        """If false, a stream in an empty field sends nothing at all, not even its own stop."""
        self.serial = f"SIM{seed:06d}"
        self.bootloader = False
        self.beeps = 0
        handheld = (
            Controller(model, self._timers, self._send_from_controller)
            if model in HANDHELDS
            else None
        )
        self._board = Board(self._model, handheld, is_factory=factory)
        self._line_baud_rate = line_baud_rate
        self._runner: ProgramRunner | None = None
        self._load_module(has_just_booted=False)

    @property
    def streaming(self) -> bool:
        """Whether a continuous operation runs."""
        return bool(self._module.activities)

    @property
    def transmitting(self) -> bool:
        return self._module.transmitting

    @property
    def power_dbm(self) -> int:
        """The transmit power that is set now."""
        return self._module.power_dbm()

    @property
    def handheld(self) -> SimHandheld:
        """The trigger, imager and sensors. Raises `AttributeError` unless it is a handheld."""
        if self._board.handheld is None:
            raise AttributeError(f"handheld needs one of the models {', '.join(HANDHELDS)}")
        return self._board.handheld

    @property
    def flash_writes(self) -> list[str]:
        """What the last 1,000 writes to flash were for, such as `"setup"` or `"diagnostics"`."""
        return list(self._board.flash.writes)

    @typed
    def set_input(self, pin: int, high: bool) -> None:
        check.whole("pin", pin, 0, self._model.gpios - 1)
        if self._board.inputs.get(pin, False) != high:
            self._board.inputs[pin] = high
            if self._is_awake:
                gpio.input_changed(self._module, pin, high)
                self._wake()

    def output(self, pin: int) -> bool:
        return gpio.level(self._module, check.whole("pin", pin, 0, self._model.gpios - 1))

    @typed
    def fire_sensor(self, sensor: Sensor, high: bool = True) -> None:
        """Tap the reader or change its light. Only `l2` has sensors."""
        number = check.one_of("sensor", sensor, self._module.sensors)
        if self._is_awake:
            gpio.sensor_fired(self._module, number, high)
            self._wake()

    @typed
    def notify(self, code: int, payload: bytes = b"", status: int = 0) -> None:
        """Send any notification, such as one that the simulator has no cause for."""
        if self._is_awake:
            self._module.host.queue(bytes([code, status]) + payload)
            self._wake()

    @typed
    def set_antenna_fault(self, antenna: int, on: bool = True) -> None:
        """Pull an antenna's cable, or put it back. Raises `ValueError` unless `nur2` or `nur3`."""
        self._require_monitors("set_antenna_fault")
        check.whole("antenna", antenna, 0, self._model.antennas - 1)
        bad_antennas = self._board.bad_antennas
        (bad_antennas.add if on else bad_antennas.discard)(antenna)

    @typed
    def set_radio_fault(self, on: bool = True) -> None:
        """Let the radio chip fail, or work again. Raises `ValueError` unless `nur2` or `nur3`."""
        self._require_monitors("set_radio_fault")
        self._set_fault(Status.HARDWARE_FAULT, on)

    @typed
    def set_power_fault(self, on: bool = True) -> None:
        """Let the transmitter fall short of its power, which ends a stream unannounced.

        Raises `ValueError` unless the model is `nur2`.
        """
        if self._model.generation is not Generation.NUR2:
            raise ValueError("set_power_fault needs the model nur2")
        self._set_fault(Status.LOW_VOLTAGE, on)

    def set_temperature(self, celsius: int) -> None:
        """Set the temperature. The reader warns from 80 degrees and stops transmitting from 90.

        It reads its thermometer every 10 s, and when it is asked for its diagnostics.
        Raises `ValueError` unless the model is `nur2` or `nur3`.
        """
        self._require_monitors("set_temperature")
        check.whole("celsius", celsius, -273, 999)
        if self._runner:
            self._module.health.skip_past_readings()
        self._board.temperature_c = celsius
        self._wake()

    def dip_supply(self) -> None:
        """Let the supply voltage dip once. `nur3` then ends its stream unannounced.

        Raises `ValueError` unless the model is `nur2` or `nur3`.
        """
        self._require_monitors("dip_supply")
        if self._model.generation is Generation.NUR3:
            self._module.stop(asked=False)
        if self._is_awake:
            self._module.health.note_dip()
            self._wake()

    @property
    def _is_awake(self) -> bool:
        return self.connected and not self._hung

    def _require_monitors(self, what: str) -> None:
        if not self._model.modern:
            raise ValueError(f"{what} needs the model nur2 or nur3")

    def _set_fault(self, fault: Status, on: bool) -> None:
        faults = self._board.radio_faults
        (faults.add if on else faults.discard)(fault)

    def _load_module(self, has_just_booted: bool) -> None:
        output = FrameOutput(lambda data, kind: self._send(data, kind), self._seconds_until)
        host = Host(self._model, output)
        self._module = Module(self, self._board, host, self._timers.now, has_just_booted)
        self._new_connection()

    def _send_from_controller(self, body: bytes) -> None:
        """Send a frame of a handheld's controller, which bypasses the module and wants no ACK."""
        if self._is_awake:
            self._send(frame.encode_frame(body, frame.NOTIFICATION), "notifications")

    def _power_up(self) -> None:
        flash, handheld = self._board.flash, self._board.handheld
        if flash.starts_application:
            self.bootloader = flash.starts_application = False
        if handheld:
            handheld.power_up()
        self._load_module(has_just_booted=True)

    def _new_connection(self) -> None:
        modern = self._model.modern
        self._parser = RequestParser(
            _MODERN_MAX_REQUEST_LENGTH if modern else frame.MAX_REQUEST_LENGTH
        )
        self._pacer = None
        if self._line_baud_rate:
            self._pacer = Pacer(self._line_baud_rate, self._timers, super()._write)
        self._module.host.start_over()
        if self._runner:
            self._runner.finish()
        self._runner = None
        if self.connected:
            self._module.health.start()
            program = firmware.main(self._module, self._admit)
            self._runner = ProgramRunner(program, self._timers, is_frozen=lambda: self._hung)
            self._timers.after("start", 0, self._wake)

    def _host_left(self) -> None:
        # What the host sent last, such as a stop, is still carried out.
        runner, self._runner = self._runner, None
        module = self._module
        if runner:
            runner.finish(lambda: not self._hung and module.host.is_owed_a_reply())

    def _wake(self) -> None:
        if self._runner:
            self._runner.wake()

    def _announce_boot(self) -> None:
        self._module.notify(notifications.BOOT, "LOADER" if self.bootloader else "APP")

    def _accepts_baud_rate(self, baud_rate: int) -> bool:
        return baud_rate == self._module.baud_rate

    def _received(self, data: bytes) -> None:
        if self._board.handheld and not (data := self._board.handheld.pass_on(data)):
            return
        self._module.counters["bytes_in"] += len(data)
        requests = self._parser.feed(data)
        self._module.host.note_input(data, self._parser.in_sync)
        self._cancel("half_frame")
        if not (self._parser.in_sync or self._model.modern):
            self._after("half_frame", _HALF_FRAME_SECONDS, self._parser.forget)
        self._take(requests)
        self._wake()

    def _take(self, requests: list[ReceivedRequest]) -> None:
        self._module.host.take(requests)

    def _admit(self, body: bytes) -> int | str | None:
        self.requests.append(body)
        # The driver asks this by itself during a stream, and a planned refusal is not for that.
        is_health_check = self.streaming and body == GET_DIAGNOSTICS().body
        return None if is_health_check else self._refusal()

    def _write(self, data: bytes) -> None:
        if self._pacer:
            self._pacer.send(data)
        else:
            super()._write(data)

    def _seconds_until(self, unsent_bytes: int) -> float:
        return self._pacer.seconds_until(unsent_bytes) if self._pacer else 0.0
