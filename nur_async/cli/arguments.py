"""The arguments that several commands share, and reading them as people type them."""

import contextlib
import math
import os
import re
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nur_async import _checks as check
from nur_async import services
from nur_async.cli.mistakes import check_antennas, check_power
from nur_async.cli.output import Format
from nur_async.cli.running import tell
from nur_async.core.configure import family_settings, override
from nur_async.core.reader import Reader
from nur_async.drivers.table import DRIVERS, abilities_of
from nur_async.drivers.urls import open_reader
from nur_async.gen2 import (
    ANY_TAG,
    EPC_BIT_ADDRESS,
    Bank,
    InventoryRead,
    Select,
    TagSelector,
    password_value,
)

if TYPE_CHECKING:  # it is imported on use, since it is slow to load
    from nur_async.services.tags.finding import Wanted

_URL_PREFIXES = " or ".join(driver.url_prefix for driver in DRIVERS.values() if driver.url_prefix)


def _refuse_nan(value: float | None) -> float | None:
    if value is not None and math.isnan(value):  # which passes every range
        raise typer.BadParameter("nan is not a number")
    return value


Url = Annotated[
    str,
    typer.Argument(
        metavar="URL",
        help=f"/dev/ttyACM0, COM3, tcp://HOST, sim://, or any with {_URL_PREFIXES} before it.",
    ),
]
Style = Annotated[
    Format | None,
    typer.Option("--format", help="By default a table on a terminal, and jsonl in a pipe."),
]
Record = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Append all traffic to a capture.")
]
Power = Annotated[
    float | None, typer.Option(metavar="DBM", help="Transmit power, for this command only.")
]
Antennas = Annotated[
    list[str] | None,
    typer.Option(
        "--antenna",
        metavar="N|NAME",
        help="Use this antenna, for this command only. Ports count from 0. May be repeated.",
    ),
]
Count = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Stop after this many reads or events.")
]
Duration = Annotated[
    float | None,
    typer.Option(metavar="S", min=0, callback=_refuse_nan, help="Stop after this many seconds."),
]
Tag = Annotated[
    str,
    typer.Option(metavar="EPC", help="The tag's EPC or URI, tid:HEX, text:TEXT, or 'any'."),
]
Selects = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        metavar="HEX",
        help="Only EPCs that start with this hex, or BANK:BIT:HEX. Several mean any of them.",
    ),
]
AskPassword = Annotated[
    bool,
    typer.Option(
        "--ask-password", help="Prompt for the access password, instead of NUR_ACCESS_PASSWORD."
    ),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before what cannot be undone.")]


@contextlib.asynccontextmanager
async def connect(
    url: str,
    record: Path | None,
    power: float | None = None,
    antennas: list[str] | None = None,
    *,
    name: str | None = None,
) -> AsyncIterator[Reader]:
    """Open the reader, with `--power` and `--antenna` in force until the block ends."""
    async with (
        open_reader(url, record=record, name=name) as reader,
        overridden(reader, power, antennas),
    ):
        yield reader


@contextlib.asynccontextmanager
async def overridden(
    reader: Reader, power: float | None, antenna_texts: list[str] | None
) -> AsyncIterator[None]:
    """Check `--power` and `--antenna` against the reader, and apply them until the block ends."""
    if power is not None:
        check_power("--power", power, reader.info)
    if chosen := antennas(antenna_texts):
        numbers = [antenna for antenna in chosen if isinstance(antenna, int)]
        check_antennas("--antenna", numbers, reader.info)
        if numbers != chosen and not abilities_of(reader).names_antennas:
            title = DRIVERS[reader.info.family].title
            raise ValueError(f"--antenna must be a number, since {title} readers name no antennas")
    settings = family_settings(reader).parse({"power_dbm": power, "antennas": chosen})
    async with override(reader, settings):
        if power is not None and power % 1:
            tell(f"--power {power:g} is rounded down to the reader's next step")
        yield


def integer(name: str, text: str) -> int:
    """Parse a whole number, in decimal or with `0x`."""
    try:
        return int(text, 16 if text.strip().lower().startswith("0x") else 10)
    except ValueError:
        raise ValueError(f"{name} must be a whole number, not {text!r}") from None


def antennas(texts: list[str] | None) -> list[int | str] | None:
    """Parse each `--antenna` as a number, or else as a name."""
    if not texts:
        return None
    texts = [part for text in texts for part in text.split(",")]
    return [int(text) if re.fullmatch(r"\s*[+-]?[0-9]{1,9}\s*", text) else text for text in texts]


def bank(text: str) -> Bank:
    """Parse a bank's name or number."""
    return check.member("bank", int(text) if text.isdecimal() else text, Bank)


def epc(name: str, text: str) -> bytes:
    """Parse an EPC given as hex or as a tag URI, which for a `+` scheme is a link.

    A barcode's text is refused with what it lacks.
    """
    if text.strip().lower().startswith(("urn:", "http", "(")):
        return services.encode_epc(text)
    return check.octets(name, text)


def text_words(name: str, text: str) -> bytes:
    """Encode text as UTF-8, with a zero byte to fill its last word."""
    try:
        data = text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{name} must be valid text; give other bytes as hex") from None
    return data + bytes(len(data) % 2)


def identity(text: str) -> "Wanted | None":
    """Parse a text that names an object but not its EPC. Return `None` for any other."""
    if not text.strip().lower().startswith(("urn:epc:id:", "http", "(")):
        return None
    from nur_async.services.tags.finding import Wanted

    return Wanted.parse(text)


async def find_tag(reader: Reader, given: "TagSelector | Wanted") -> TagSelector:
    """Return the selector for what `tag` has parsed. For an identity, that takes a search."""
    if isinstance(given, TagSelector):
        return given
    from nur_async.services.tags.finding import find_epc

    return await find_epc(reader, given)


def tag(text: str) -> "TagSelector | Wanted":
    """Parse `--tag`: an EPC or its start, an identity, `tid:HEX`, `text:TEXT` or `any`."""
    if wanted := identity(text):
        return wanted
    if text.strip().lower() == "any":
        return ANY_TAG
    kind, _, rest = text.lstrip().partition(":")
    chosen: bytes
    if kind.lower() == "tid":
        if chosen := check.octets("the TID of --tag", rest):
            return Select(Bank.TID, 0, chosen)
    elif chosen := text_words("--tag", rest) if kind.lower() == "text" else epc("--tag", text):
        return chosen
    raise ValueError("--tag must be an EPC, tid:HEX, or 'any' for whichever tag answers")


def select(text: str | None) -> Select | None:
    """Parse `BANK:BIT:HEX`, or just the start of an EPC."""
    return None if text is None else _select(text)


def selects(texts: list[str] | None) -> list[Select]:
    """Parse every `--select`."""
    return [_select(text) for text in texts or ()]


def _select(text: str) -> Select:
    first, *rest = text.strip().split(":", 2)
    if first.upper() in Bank.__members__:
        if len(rest) != 2:
            raise ValueError(f"--select must be BANK:BIT:HEX, such as tid:0:E280, not {text!r}")
        place, mask = (bank(first), integer("the bit address of --select", rest[0])), rest[1]
    elif len(rest) == 2 and first in ("0", "1", "2", "3"):  # a bank's number, or an EPC's byte?
        raise ValueError(f"--select must name its bank, as in tid:0:E280, not {text!r}")
    else:
        place, mask = (Bank.EPC, EPC_BIT_ADDRESS), text
    data, bits = check.bit_data("--select", mask, None)
    return Select(*place, data, bits=bits)


def read(text: str | None) -> InventoryRead | None:
    """Parse `--read BANK:ADDRESS:WORDS`."""
    if text is None:
        return None
    if len(parts := text.split(":")) != 3:
        raise ValueError(f"--read must be BANK:ADDRESS:WORDS, such as tid:0:6, not {text!r}")
    return InventoryRead(bank(parts[0]), integer("ADDRESS", parts[1]), integer("WORDS", parts[2]))


def secret(kind: str, *, ask: bool, twice: bool = False) -> int | None:
    """Take a password from a prompt or the environment, since others can see an argument."""
    variable = f"NUR_{kind.upper()}_PASSWORD"
    if not ask:
        return password_value(os.environ[variable], variable) if os.environ.get(variable) else None
    question = f"{kind.capitalize()} password (8 hex digits)"
    if sys.stdin.isatty():
        text = typer.prompt(question, hide_input=True, confirmation_prompt=twice, err=True)
    elif not (text := sys.stdin.readline().strip()):
        raise ValueError(f"the {kind} password is needed; set {variable} or give it on stdin")
    return password_value(text, f"the {kind} password")


def needed_secret(kind: str, *, twice: bool = False) -> int:
    """Take a password from the environment, or else ask for it."""
    found = secret(kind, ask=False)
    return (secret(kind, ask=True, twice=twice) or 0) if found is None else found


def value(text: str) -> Any:
    """Parse a setting's value: a number, a switch, a name, or several joined by commas."""
    if "," in text:
        return [value(part) for part in text.split(",") if part.strip()]
    switches = {"true": True, "false": False}
    with contextlib.suppress(ValueError):
        return integer("", text)
    return switches.get(text.strip().lower(), text.strip())


def assignments(texts: list[str], form: str) -> dict[str, str]:
    """Split each `NAME=VALUE`. `form` is how a message writes that."""
    found: dict[str, str] = {}
    for text in texts:
        if "=" not in text:
            raise ValueError(f"{text!r} must be {form}")
        typed, rest = text.split("=", 1)
        if (name := typed.strip().replace("-", "_")) in found:
            raise ValueError(f"{typed.strip()} is given twice; give it once")
        found[name] = rest
    return found
