"""The module's main loop, and the way from a request to its handler."""

import inspect
from collections.abc import Callable
from typing import Any

from nur_async.drivers.nur.wire.catalog import forms_of, identify
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.firmware import VALIDATE_APPLICATION, WRITE_PAGE
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.drivers.nur.wire.system import ACK
from nur_async.sim.nur import (
    access,
    accessory,
    bootloader,
    continuous,
    gpio,
    inventory,
    malformed,
    rf,
    setup,
    streams,
    system,
)
from nur_async.sim.nur.health import SOON
from nur_async.sim.nur.host import ReceivedRequest
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandlers,
    Module,
    NoReply,
    Refusal,
    Reinterpreted,
    refuse_with,
)
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.tag import TagFault, WrongPassword

HANDLERS: Handlers = {
    **access.HANDLERS,
    **accessory.HANDLERS,
    **bootloader.HANDLERS,
    **gpio.HANDLERS,
    **inventory.HANDLERS,
    **rf.HANDLERS,
    **setup.HANDLERS,
    **streams.HANDLERS,
    **system.HANDLERS,
    **continuous.HANDLERS,
}
MALFORMED_HANDLERS: MalformedHandlers = {
    **accessory.MALFORMED_HANDLERS,
    **gpio.MALFORMED_HANDLERS,
    **inventory.MALFORMED_HANDLERS,
    **malformed.MALFORMED_HANDLERS,
    **rf.MALFORMED_HANDLERS,
    **setup.MALFORMED_HANDLERS,
    **system.MALFORMED_HANDLERS,
    **continuous.MALFORMED_HANDLERS,
}

_PAUSE_AFTER_A_REQUEST = 0.05
_BOOTLOADER_CODES = {0x01, 0x04, 0x08, 0x09, 0x0B, 0x0C, 0x0E, 0x14, 0x1E, 0x20, 0x71, 0x73, 0x74}
_BAD_LENGTH = refuse_with(Status.BAD_LENGTH)

Admit = Callable[[bytes], int | str | None]
"""Is shown each request, and may give a status with which to refuse it."""


def main(module: Module, admit: Admit) -> Steps[None]:
    """Do one thing at a time: notifications, requests, and last a continuous operation's turn."""
    host, health = module.host, module.health
    while True:
        cooling_seconds = health.run_due_tasks()
        if cooling_seconds:
            yield Wait(cooling_seconds)
        paused_seconds = module.paused_until - module.now()
        if host.has_notification:
            yield from _deliver(module)
        elif host.has_request:
            yield from _serve(module, host.next_request(), admit)
        elif not module.activities:
            yield Wait(health.seconds_to_next_task(), until=_anything)
        elif paused_seconds > SOON:
            yield Wait(min(paused_seconds, health.seconds_to_next_task()), until=_anything)
        else:
            name = next(iter(module.activities))
            turn = module.activities[name] = module.activities.pop(name)  # to the back of the line
            yield from turn()


def _anything() -> bool:
    return True


def _deliver(module: Module) -> Steps[None]:
    def log(sends_left: int) -> None:
        module.health.log(f"NurApp_SendIdBuf() NO ACK -> retries {sends_left}")

    if not (yield from module.host.deliver(on_missed_ack=log)):
        module.stop(asked=False)


def _serve(module: Module, request: ReceivedRequest, admit: Admit) -> Steps[None]:
    if module.activities or not module.model.modern:
        module.pause(until=module.now() + _PAUSE_AFTER_A_REQUEST)
    try:
        answer = yield from _answer(module, request, admit)
    except NoReply:
        module.host.reply(None)
        return
    module.host.reply(bytes([request.code, answer.status]) + answer.payload, answer.flags)
    if module.restarting or module.leaving:
        module.sim.reboot()
        if module.leaving:
            module.sim.unplug()
        yield Wait(0.0)  # never ends: another module has taken this one's place


def _answer(module: Module, request: ReceivedRequest, admit: Admit) -> Steps[Encoded]:
    if not request.intact:
        damage = "payload CRC" if request.code else "header checksum"
        module.health.log(f"NurPacketHandler() Invalid {damage}")
        return Encoded(b"", status=Status.RESEND)
    if request.code == ACK.code:
        raise NoReply
    if (status := admit(request.body)) is not None:
        return Encoded(b"", status=int(status))
    try:
        return (yield from _run(module, request.body))
    except TagFault as fault:
        return Encoded(bytes([fault.code]), status=Status.TAG_ERROR)
    except WrongPassword:
        return Encoded(b"", status=Status.ACCESS_FAILED)
    except Refusal as refusal:
        if refusal.after and (yield from _is_cut_short(module, refusal.after)):
            return Encoded(b"", status=Status.NOT_READY)
        return Encoded(refusal.detail, status=refusal.status)


def _is_cut_short(module: Module, seconds: float) -> Steps[bool]:
    """Keep trying for an absent tag. Return whether a request ended that, as on NUR2 and NUR3."""
    if not module.model.modern:
        yield Wait(seconds)
        return False
    is_interrupted = module.host.watch_for_input()
    yield Wait(seconds, until=is_interrupted)
    return is_interrupted()


def _run(module: Module, body: bytes) -> Steps[Encoded]:
    code = body[0]
    if not _knows(module, code):
        module.counters["invalid_commands"] += 1
        raise Refusal(Status.UNKNOWN_COMMAND)
    if not (found := identify(body)):
        answer = MALFORMED_HANDLERS.get(code, _BAD_LENGTH)(module, body[1:])
        if not isinstance(answer, Reinterpreted):
            return answer
        if not (found := identify(body[:1] + answer.payload)):
            raise Refusal(Status.BAD_LENGTH)
    command, request = found
    if command in access.HANDLERS:
        _check_limits(command, request)
    value = HANDLERS[command](module, request)
    if inspect.isgenerator(value):
        value = yield from value
    return value if isinstance(value, Encoded) else Encoded(command.response.build(value))


def _knows(module: Module, code: int) -> bool:
    if module.sim.bootloader:
        return code in _BOOTLOADER_CODES and code not in module.model.missing_codes
    if code in (WRITE_PAGE.code, VALIDATE_APPLICATION.code):  # no radio chip's update is simulated
        return False
    is_handled = code in MALFORMED_HANDLERS or any(form in HANDLERS for form in forms_of(code))
    return is_handled and code not in module.model.missing_codes


def _check_limits(command: Command[Any], request: Fields) -> None:
    """Refuse a tag command with the number of the first thing that is wrong."""
    if broken := command.violations(request):
        detail = broken[0].detail
        raise Refusal(Status.BAD_PARAMETER, *([detail] if detail else []))
