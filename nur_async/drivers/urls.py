"""Reading a URL: which family, which endpoint, which options."""

import os
import re
from collections.abc import Mapping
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
    """Return the family that a URL's prefix names, or `None` if it has no such prefix."""
    prefix, plus, _ = url.strip().partition("+")
    return prefix.lower() if plus and prefix.lower() in DRIVERS else None


def driver_for(url: str | os.PathLike[str]) -> Driver:
    """Return the driver that a URL's prefix names, or the default one."""
    return DRIVERS[family_of(os.fspath(url)) or DEFAULT.family]


def driver_of_model(model: str, likeliest: Driver = DEFAULT) -> Driver | None:
    """Return the driver whose simulator has this model. `likeliest` is loaded and asked first."""
    from nur_async.sim.simulator import spec_of

    for driver in (likeliest, *DRIVERS.values()):
        if model in spec_of(driver.simulator.load()).models:
            return driver
    return None


def parse_url(url: str | os.PathLike[str], family: str) -> Address:
    """Return the address in a URL. Raises `UrlError` if it is malformed or another family's."""
    url = os.fspath(url).strip()
    try:
        named = family_of(url)
        if named not in (None, family):
            raise ValueError(f"it names a {named} reader, not a {family} one; use open_reader()")
        place, _, query = url[len(named) + 1 if named else 0 :].partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True))
        driver = DRIVERS[family]
        for_reader = {key: options.pop(key) for key in driver.url_options if key in options}
        return Address(url, family, _endpoint(place, options, driver), for_reader)
    except ValueError as error:
        shown = printable(re.sub(r"//.*@", "//...@", url))
        raise UrlError(f"'{shown}' is not a reader URL: {printable(str(error))}") from None


def _endpoint(place: str, options: dict[str, str], driver: Driver) -> Endpoint:
    scheme, separator, rest = place.partition("://")
    scheme = scheme.lower() if separator else ""
    if scheme == "serial" or (not scheme and _DEVICE.fullmatch(place)):
        return _serial(unquote(rest) if scheme else place, options, driver)
    if scheme == "tcp":
        _parse_options(options, {}, driver)
        return _tcp(urlsplit(place), driver)
    if scheme == "sim":
        return _simulated(rest.strip("/"), options, driver)
    raise ValueError(_FORMS)


def _serial(path: str, options: dict[str, str], driver: Driver) -> Endpoint:
    from nur_async.transport.serial import SerialEndpoint  # with pyserial, so only on use

    if not path:
        raise ValueError("it names no port; try serial:///dev/ttyUSB0")
    baud = _parse_options(options, {"baud": int}, driver).get("baud")
    if baud is not None:
        check.whole("baud", baud, 50, 12_000_000)
    return _with_prefix_hint(SerialEndpoint(path, baud), scheme="")


def _tcp(parts: SplitResult, driver: Driver) -> Endpoint:
    if not parts.hostname or "@" in parts.netloc or parts.path.strip("/") or parts.fragment:
        raise ValueError("write it as tcp://HOST or tcp://HOST:PORT")
    try:
        port = driver.tcp_port if parts.port is None else check.whole("port", parts.port, 1, 65_535)
    except ValueError:
        raise ValueError("the port must be a number from 1 to 65535") from None
    return _with_prefix_hint(TcpEndpoint(parts.hostname, port), scheme="tcp://")


def _with_prefix_hint(endpoint: Endpoint, scheme: str) -> Endpoint:
    """Add how each family's URLs start to the advice for a silent reader."""
    drivers = sorted(DRIVERS.values(), key=lambda driver: driver is DEFAULT)
    starts = [(each.title, each.url_prefix + scheme) for each in drivers]
    (title, start), *others = [(title, start) for title, start in starts if start]
    endpoint.silence_hint += f"; a {title} reader's URL starts with {start}"
    for title, start in others:
        endpoint.silence_hint += f", and a {title} reader's with {start}"
    return endpoint


def _simulated(name: str, options: dict[str, str], driver: Driver) -> Endpoint:
    """Return the endpoint of the running simulator of this name, or without a name of a new one."""
    # Only a simulated reader pays for loading these.
    from nur_async.sim.memory import MemoryEndpoint
    from nur_async.sim.options import SHARED_OPTIONS
    from nur_async.sim.simulator import spec_of
    from nur_async.sim.urls import create_simulator, find_simulator

    if name:
        _parse_options(options, {}, driver)
        return MemoryEndpoint(find_simulator(name, driver.family))
    kind = driver.simulator.load()
    known = {**SHARED_OPTIONS, **spec_of(kind).options}
    types = {key: option.kind for key, option in known.items()}
    values = _parse_options(options, types, driver)
    owner = driver_of_model(values["model"], driver) if "model" in values else None
    if owner and owner is not driver:
        advice = f"start the URL with {owner.url_prefix}sim://"
        raise ValueError(f"that is a {owner.title} model; {advice}")
    return MemoryEndpoint(create_simulator(kind, **values))


def _parse_options(
    options: dict[str, str], types: Mapping[str, type], driver: Driver
) -> dict[str, Any]:
    """Return the options' values. Raises `ValueError` for an unknown key or a malformed value."""
    values = {}
    for key, text in options.items():
        if key not in types:
            known = ", ".join([*types, *driver.url_options])
            raise ValueError(f"it has no option {key!r}; use {known}")
        values[key] = check.from_text(key, text, types[key])
    return values
