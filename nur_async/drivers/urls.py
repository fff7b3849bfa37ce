"""Reading a URL: which family, which endpoint, which options."""

import os
import re
from collections.abc import Callable
from typing import Any, Unpack, cast
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._text import printable
from nur_async.core.keywords import ReaderOptions
from nur_async.core.link import Address
from nur_async.core.reader import Reader
from nur_async.drivers.table import DEFAULT, DRIVERS, Driver
from nur_async.errors import UrlError
from nur_async.transport.endpoint import Endpoint
from nur_async.transport.tcp import TcpEndpoint

_DEVICE = re.compile(r"[/.\\].*|COM\d+", re.IGNORECASE)
_FORMS = "use a device such as /dev/ttyACM0 or COM3, tcp://HOST[:PORT], or sim://"


@typed
def open_reader(url: str | os.PathLike[str], **options: Unpack[ReaderOptions]) -> Reader:
    """Return the reader for `url`, ready for `async with`. `options` are those of `NurReader`.

    `isinstance(reader, NurReader)` tells a type checker that it has that family's namespaces.
    Raises `UrlError` for a malformed URL.
    """
    return cast(Reader, driver_for(url).reader.load()(url, **options))


def family_of(url: str) -> str | None:
    prefix, plus, _ = url.strip().partition("+")
    return prefix.lower() if plus and prefix.lower() in DRIVERS else None


def driver_for(url: str | os.PathLike[str]) -> Driver:
    """Return the driver that a URL's prefix names, or the default one."""
    return DRIVERS[family_of(os.fspath(url)) or DEFAULT.family]


def parse_url(url: str | os.PathLike[str], family: str) -> Address:
    """Raises `UrlError` for a malformed URL, or one of another family."""
    url = os.fspath(url).strip()
    try:
        named = family_of(url)
        if named not in (None, family):
            raise ValueError(f"it names a {named} reader, not a {family} one; use open_reader()")
        place, _, query = url[len(named) + 1 if named else 0 :].partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True))
        for_reader = {
            key: options.pop(key) for key in DRIVERS[family].url_options if key in options
        }
        endpoint = _endpoint(place, options, family)
        endpoint.silence_hint += _prefix_hint(endpoint)
        return Address(url, family, endpoint, for_reader)
    except ValueError as error:
        shown = printable(re.sub(r"//.*@", "//...@", url))
        raise UrlError(f"'{shown}' is not a reader URL: {printable(str(error))}") from None


def _prefix_hint(endpoint: Endpoint) -> str:
    scheme = "tcp://" if isinstance(endpoint, TcpEndpoint) else ""
    hints = [
        f"a {driver.title} reader's URL starts with {driver.url_prefix}{scheme}"
        for driver in DRIVERS.values()
        if driver is not DEFAULT
    ]
    if scheme:
        hints.append(f"and a {DEFAULT.title} reader's with {scheme}")
    return f"; {', '.join(hints)}"


def _endpoint(place: str, options: dict[str, str], family: str) -> Endpoint:
    scheme, separator, rest = place.partition("://")
    scheme = scheme.lower() if separator else ""
    if scheme == "serial" or (not scheme and _DEVICE.fullmatch(place)):
        from nur_async.transport.serial import SerialEndpoint  # with pyserial, so only on use

        if not (path := unquote(rest) if scheme else place):
            raise ValueError("it names no port; try serial:///dev/ttyUSB0")
        baud = _typed(options, {"baud": int}, family).get("baud")
        if baud is None:
            return SerialEndpoint(path)
        return SerialEndpoint(path, check.whole("baud", baud, 50, 12_000_000))
    if scheme == "tcp":
        _typed(options, {}, family)
        return _tcp(urlsplit(place), family)
    if scheme == "sim":
        from nur_async.sim import urls  # only a simulated reader pays for loading it

        name = rest.strip("/")
        kinds = {} if name else urls.OPTIONS[family]
        return urls.endpoint(name, _typed(options, kinds, family), family)
    raise ValueError(_FORMS)


def _tcp(parts: SplitResult, family: str) -> Endpoint:
    if not parts.hostname or "@" in parts.netloc or parts.path.strip("/") or parts.fragment:
        raise ValueError("write it as tcp://HOST or tcp://HOST:PORT")
    try:
        port = (
            DRIVERS[family].tcp_port
            if parts.port is None
            else check.whole("port", parts.port, 1, 65_535)
        )
    except ValueError:
        raise ValueError("the port must be a number from 1 to 65535") from None
    return TcpEndpoint(parts.hostname, port)


def _typed(
    options: dict[str, str], kinds: dict[str, Callable[[str], Any]], family: str
) -> dict[str, Any]:
    values = {}
    for key, text in options.items():
        if key not in kinds:
            known = ", ".join([*kinds, *DRIVERS[family].url_options])
            raise ValueError(f"it has no option {key!r}; use {known}")
        try:
            values[key] = kinds[key](text)
        except ValueError:
            raise ValueError(f"{key} must be a number, not {text!r}") from None
    return values
