"""What the API can change. Each command takes the fields of a request's JSON object."""

import inspect
import logging
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.core.configure import apply, family_settings
from nur_async.core.reader import Reader
from nur_async.core.settings import NO_ANTENNA_POWERS
from nur_async.drivers.table import abilities_of
from nur_async.errors import ConnectionLost, NurError, UnsupportedError
from nur_async.services.fleet import Fleet
from nur_async.services.gateway.powers import read_power
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.web.access import HttpError

log = logging.getLogger("nur_async.http")


async def _pause(gateway: Report, /, reader: Any = None) -> dict[str, Any]:
    fleet = gateway.fleet
    await fleet.pause(None if reader is None else _known(fleet, reader))
    return _paused(fleet)


async def _resume(gateway: Report, /, reader: Any = None) -> dict[str, Any]:
    fleet = gateway.fleet
    await fleet.resume(None if reader is None else _known(fleet, reader))
    return _paused(fleet)


async def _power(gateway: Report, /, reader: Any, dbm: Any, antenna: Any = None) -> dict[str, Any]:
    device = _online(gateway.fleet, reader)
    if dbm is None:  # in settings, it would mean no change
        raise ValueError("dbm must be a number, not null")
    if antenna is not None:
        if not isinstance(antenna, int | str):
            raise ValueError(f"antenna must be a number or a name, not {antenna!r}")
        wanted: dict[str, Any] = {"antenna_power_dbm": {antenna: dbm}}
    elif abilities_of(device).has_antenna_power:
        # An antenna's own power would override the whole reader's, now and after a reconnect.
        wanted = {"power_dbm": dbm, "antenna_power_dbm": NO_ANTENNA_POWERS}
    else:
        wanted = {"power_dbm": dbm}
    await apply(device, family_settings(device).parse(wanted))
    power = await read_power(device)
    actual = power.dbm if antenna is None else power.antennas.get(antenna)
    return {"reader": reader, "antenna": antenna, "dbm": dbm, "actual_dbm": actual}


async def _output(gateway: Report, /, reader: Any, pin: Any, high: Any) -> dict[str, Any]:
    if not isinstance(high, bool):
        raise ValueError(f"high must be true or false, not {high!r}")
    await _online(gateway.fleet, reader).gpio.set(check.whole("pin", pin, 0, 255), high)
    return {"reader": reader, "pin": pin, "high": high}


async def _resend(gateway: Report, /) -> dict[str, Any]:
    if not (gateway.spool and "webhook" in gateway.destinations):
        raise UnsupportedError("only a gateway with a webhook and a spool keeps refused events")
    return {"events": await gateway.spool.resend()}


COMMANDS: dict[str, Callable[..., Awaitable[dict[str, Any]]]] = {
    "pause": _pause,
    "resume": _resume,
    "power": _power,
    "output": _output,
    "resend": _resend,
}


async def run_command(name: str, gateway: Report, fields: dict[str, Any]) -> dict[str, Any]:
    """Run a command, and return its answer's fields or raise an `HttpError`."""
    command = COMMANDS[name]
    try:
        inspect.signature(command).bind(gateway, **fields)
    except TypeError as error:
        raise HttpError(HTTPStatus.BAD_REQUEST, f"{name}: {error}") from None
    try:
        answer = await command(gateway, **fields)
    except (ValueError, UnsupportedError) as error:
        raise HttpError(HTTPStatus.BAD_REQUEST, str(error)) from None
    except ConnectionLost as error:
        raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, str(error)) from None
    except NurError as error:
        raise HttpError(HTTPStatus.BAD_GATEWAY, str(error)) from None
    log.info("by HTTP: %s %s", name, printable(str(fields)))
    return answer


def _paused(fleet: Fleet) -> dict[str, Any]:
    return {"paused": [name for name, health in fleet.health().items() if health.paused]}


def _known(fleet: Fleet, name: object) -> str:
    if not isinstance(name, str) or name not in fleet.health():
        raise HttpError(HTTPStatus.NOT_FOUND, f"there is no reader {name!r}")
    return name


def _online(fleet: Fleet, name: object) -> Reader:
    """Return the reader if it is connected. A call would otherwise take effect much later."""
    # Its health says offline while a refused power keeps the radio off, and this can mend that.
    if not fleet[known := _known(fleet, name)].connected:
        raise ConnectionLost(f"{known} is offline")
    return fleet[known]
