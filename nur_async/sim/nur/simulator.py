"""The simulated NUR reader's side of the link: frames, acknowledgements and dispatch."""

import functools
import operator
from collections import deque
from collections.abc import Callable
from typing import Any

from nur_async import _checks as check
from nur_async.info import Stats
from nur_async.sim.field import TagField
from nur_async.sim.nur import access, gpio, inventory, rf, setup, system, watching
from nur_async.sim.nur.models import MODELS
from nur_async.sim.nur.module import Encoded, Flash, Module, Refusal
from nur_async.sim.simulator import Simulator
from nur_async.sim.tag import TagFault, WrongPassword
from nur_async.wire.nur import frame, notifications
from nur_async.wire.nur.catalog import forms_of, identify
from nur_async.wire.nur.frame import Framer, encode_frame
from nur_async.wire.nur.gpio import Sensor
from nur_async.wire.nur.notifications import Notification
from nur_async.wire.nur.status import Status
from nur_async.wire.nur.system import ACK, BEEP

HANDLERS = (
    access.HANDLERS
    | gpio.HANDLERS
    | inventory.HANDLERS
    | rf.HANDLERS
    | setup.HANDLERS
    | system.HANDLERS
    | watching.HANDLERS
)
_BOOTLOADER_CODES = {0x01, 0x04, 0x09, 0x0B, 0x0C, 0x14, 0x1E}
_HALF_FRAME_TIMEOUT = 1.0
# How real firmware paces and bounds its resends is not published.
_RESEND_INTERVAL = 0.2
_MAX_RESENDS = 25
_MAX_WAITING_NOTIFICATIONS = 512
# The detail byte for a request of the wrong shape, where the manual gives one.
_MALFORMED = {0x29: 0x20, 0x2A: 0x20, 0x31: 0x04, 0x32: 0x08, 0x33: 5, 0x34: 6, 0x36: 9, 0x3B: 0x08}


class NurSimulator(Simulator):
    """A Nordic ID reader. `model` is `nur2`, `l2` or `nur05`; `tags` is a count or a field."""

    family = "nur"

    def __init__(
        self,
        tags: int | TagField = 10,
        *,
        model: str = "nur2",
        seed: int = 0,
        interval: float = 0.05,
        stream_timeout: float = 20.0,
    ) -> None:
        if model not in MODELS:
            raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
        self._model = MODELS[model]
        super().__init__(tags, seed, self._model.antennas, interval)
        self.stream_timeout = check.seconds("stream_timeout", stream_timeout)
        """Seconds after which the reader ends a stream by itself."""
        self.serial = f"SIM{seed:06d}"
        self.bootloader = False
        self.beeps = 0
        self._flash = Flash.from_factory(self._model)
        self._inputs: dict[int, bool] = {}
        self._after_reply: Callable[[], None] | None = None
        self._power_up()

    @property
    def transmitting(self) -> bool:
        until = self._module.carrier_until
        return self.streaming or self._module.carrier or (until is not None and self._now() < until)

    @property
    def power_dbm(self) -> int:
        return self._module.power_dbm()

    def set_input(self, pin: int, high: bool) -> None:
        check.whole("pin", pin, 0, self._model.gpios - 1)
        if self._inputs.get(pin, False) != high:
            self._inputs[pin] = high
            gpio.input_changed(self._module, pin, high)

    def output(self, pin: int) -> bool:
        return gpio.level(self._module, check.whole("pin", pin, 0, self._model.gpios - 1))

    def fire_sensor(self, sensor: Sensor, high: bool = True) -> None:
        """Tap the reader or change its light. Only `l2` has sensors."""
        gpio.sensor_fired(self._module, check.one_of("sensor", sensor, self._module.sensors), high)

    def notify(self, code: int, payload: bytes = b"", status: int = 0) -> None:
        """Send any notification, such as one that the simulator has no cause for."""
        self._queue(bytes([code, status]) + payload, 0)

    def _power_up(self) -> None:
        self._module = Module(self, self._model, self._flash)
        self._asks_for_acks = False
        self._sequence = 0
        self._new_connection()

    def _new_connection(self) -> None:
        self._framer = Framer(Stats(), frame.MAX_REQUEST_LENGTH)
        self._unacknowledged: deque[bytes] = deque()

    def _announce_boot(self) -> None:
        self._notify(notifications.BOOT, "LOADER" if self.bootloader else "APP")

    def _hears(self, baud_rate: int) -> bool:
        return baud_rate == self._module.baud_rate

    def _received(self, data: bytes) -> None:
        if self._module.started_at is None:
            self._module.started_at = self._now()
        self._module.counters["bytes_in"] += len(data)
        self._take(self._framer.feed(data))
        self._cancel("half_frame")
        if self._framer.pending:
            self._after(
                "half_frame", _HALF_FRAME_TIMEOUT, lambda: self._take(self._framer.abandon())
            )

    def _take(self, requests: list[frame.Frame]) -> None:
        for _, body in requests:
            if self._hung:
                return
            if body[0] == ACK.code:
                self._acknowledged()
                continue
            self.requests.append(body)
            try:
                status, answer = 0, self._run(body)
            except Refusal as refusal:
                status, answer = refusal.status, Encoded(refusal.detail)
            reply = encode_frame(bytes([body[0], status]) + answer.payload, answer.flags)
            self._module.counters["bytes_out"] += len(reply)
            self._send(reply)
            if after := self._after_reply:
                self._after_reply = None
                after()

    def _run(self, body: bytes) -> Encoded:
        if (status := self._refusal()) is not None:
            raise Refusal(int(status))
        code = body[0]
        if not self._knows(code):
            self._module.counters["invalid_commands"] += 1
            raise Refusal(Status.UNKNOWN_COMMAND)
        if not (found := identify(body)):
            if code in _MALFORMED:
                raise Refusal(Status.BAD_PARAMETER, _MALFORMED[code])
            raise Refusal(Status.BAD_LENGTH)
        command, request = found
        if (broken := command.violations(request)) and command is not BEEP:  # it clamps instead
            detail = functools.reduce(operator.or_, (limit.detail for limit in broken))
            detail = broken[0].detail if "password" in request else detail  # a number, not flags
            raise Refusal(Status.BAD_PARAMETER, *[detail] * bool(detail))
        try:
            value = HANDLERS[command](self._module, request)
        except TagFault as fault:
            raise Refusal(Status.TAG_ERROR, fault.code) from None
        except WrongPassword:
            raise Refusal(Status.ACCESS_FAILED) from None
        return value if isinstance(value, Encoded) else Encoded(command.response.build(value))

    def _knows(self, code: int) -> bool:
        forms = forms_of(code)
        if not forms or code in self._model.missing_codes:
            return False
        if self.bootloader:
            return code in _BOOTLOADER_CODES
        return forms[0].feature is None or forms[0].feature in self._model.features

    @property
    def _awaits_ack(self) -> bool:
        return bool(self._unacknowledged)

    def _ask_for_acks(self, on: bool) -> None:
        self._asks_for_acks = on
        if not on:
            self._unacknowledged.clear()
            self._cancel("resend")

    def _notify(self, kind: Notification, value: Any, status: int = 0) -> None:
        encoded = value if isinstance(value, Encoded) else Encoded(kind.layout.build(value))
        self._queue(bytes([kind.code, status]) + encoded.payload, encoded.flags)

    def _queue(self, body: bytes, flags: int) -> None:
        flags |= frame.NOTIFICATION
        if not self._asks_for_acks or not self.connected:
            self._send(encode_frame(body, flags), "notifications")
            return
        self._sequence = (self._sequence + 1) % frame.SEQUENCE_COUNT
        flags |= frame.WANTS_ACK | self._sequence << frame.SEQUENCE_SHIFT
        if len(self._unacknowledged) < _MAX_WAITING_NOTIFICATIONS:
            self._unacknowledged.append(encode_frame(body, flags))
            if len(self._unacknowledged) == 1:
                self._offer(_MAX_RESENDS)

    def _offer(self, resends_left: int) -> None:
        self._send(self._unacknowledged[0], "notifications")
        again = functools.partial(self._offer, resends_left - 1)
        self._after("resend", _RESEND_INTERVAL, again if resends_left else self._acknowledged)

    def _acknowledged(self) -> None:
        self._cancel("resend")
        if self._unacknowledged:
            self._unacknowledged.popleft()
        if self._unacknowledged:
            self._offer(_MAX_RESENDS)
