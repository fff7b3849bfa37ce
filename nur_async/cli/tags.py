"""The commands that read, change, lock or kill one tag."""

from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from nur_async import _checks as check
from nur_async import gen2
from nur_async.cli import arguments as args
from nur_async.cli.output import Format, chosen, show_record
from nur_async.cli.output import write as write_out
from nur_async.cli.running import run, tell
from nur_async.client.reader import Reader
from nur_async.errors import NoTagError
from nur_async.gen2 import LockArea, LockState, TagSelector

T = TypeVar("T")

BankName = Annotated[str, typer.Argument(metavar="BANK", help="reserved, epc, tid or user.")]
Address = Annotated[str, typer.Argument(metavar="ADDRESS", help="In 16-bit words.")]


class Which(StrEnum):
    ACCESS = "access"
    KILL = "kill"


def _on(
    url: str, record: Path | None, power: float | None, work: Callable[[Reader], Awaitable[T]]
) -> T:
    async def main() -> T:
        async with args.connect(url, record, power) as reader:
            return await work(reader)

    return run(main())


def _name(tag: TagSelector) -> str:
    return tag.hex().upper() if isinstance(tag, bytes) else "the tag that answered"


def _confirmed(
    url: str, record: Path | None, power: float | None, tag: TagSelector, deed: str, yes: bool
) -> bytes:
    """The EPC of the one tag that `tag` matches, once the user has agreed to `deed`."""
    select = gen2.selection(tag)

    async def look(reader: Reader) -> set[bytes]:
        # In another session, a tag that was just inventoried would stay silent.
        session = 0 if reader.info.family == "nur" else None
        short = select and gen2.Select(select.bank, select.bit_address, select.mask[:31])
        found = await reader.inventory(select=short, session=session)
        return {read.epc for read in found if not select or read.epc.startswith(select.mask)}

    matches = _on(url, record, power, look)
    if not matches:
        raise NoTagError(
            "no matching tag answered; check the EPC, move it closer or raise the power"
        )
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} tags match; give the whole EPC of one with --tag")
    epc = matches.pop()
    if not yes:
        try:
            agreed = typer.confirm(f"{deed} tag {_name(epc)}? This cannot be undone.", err=True)
        except typer.Abort:
            agreed = False
        if not agreed:
            tell("nothing was changed; --yes skips the question")
            raise typer.Exit(1)
    return epc


def read(
    url: args.Url,
    bank: BankName,
    address: Address,
    words: Annotated[int, typer.Argument(metavar="WORDS")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Read a tag's memory."""
    place, whom = (args.bank(bank), args.integer("ADDRESS", address)), args.tag(tag)
    secret = args.secret("access", ask=ask_password)
    data = _on(url, record, power, lambda r: r.read(*place, words, tag=whom, password=secret))
    if chosen(style) is Format.TABLE:
        write_out(data.hex(" ", -2).upper() + "\n")
    else:
        epc = whom if isinstance(whom, bytes) else None
        show_record(style, {"epc": epc, "bank": place[0], "address": place[1], "data": data})


def write(
    url: args.Url,
    bank: BankName,
    address: Address,
    data: Annotated[list[str], typer.Argument(metavar="HEX...", help="Whole words.")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Write to a tag's memory."""
    place, whom = (args.bank(bank), args.integer("ADDRESS", address)), args.tag(tag)
    words = check.word_data("the data", " ".join(data), gen2.MAX_ACCESS_WORDS)
    secret = args.secret("access", ask=ask_password)
    _on(url, record, power, lambda r: r.write(*place, words, tag=whom, password=secret))
    tell(f"wrote {len(words) // 2} words to {_name(whom)}")


def write_epc(
    url: args.Url,
    new: Annotated[str, typer.Argument(metavar="NEW", help="Hex, or urn:epc:tag:sgtin-96:...")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Give a tag a new EPC."""
    epc, whom = args.epc("NEW", new), args.tag(tag)
    secret = args.secret("access", ask=ask_password)
    _on(url, record, power, lambda r: r.write_epc(epc, tag=whom, password=secret))
    tell(f"{_name(whom)} is now {_name(epc)}")


def password(
    url: args.Url,
    which: Annotated[Which, typer.Argument(metavar="access|kill")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Set a tag's password, from NUR_NEW_PASSWORD or a prompt."""
    whom, secret = args.tag(tag), args.secret("access", ask=ask_password)
    new = args.needed_secret("new", twice=True)
    _on(
        url,
        record,
        power,
        lambda r: getattr(r, f"set_{which}_password")(new, tag=whom, password=secret),
    )
    tell(f"set the {which} password of {_name(whom)}")


def lock(
    url: args.Url,
    areas: Annotated[
        list[str],
        typer.Argument(metavar="AREA...", help="epc, tid, user, access-password, kill-password."),
    ],
    tag: args.Tag,
    state: Annotated[
        str, typer.Option(help="open, secured, permanently-open or permanently-locked.")
    ] = "secured",
    yes: args.Yes = False,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Lock or unlock parts of a tag."""
    parts, wanted = (
        check.flags("AREA", ",".join(areas), LockArea, 5),
        check.member("--state", state, LockState),
    )
    whom, secret = args.tag(tag), args.secret("access", ask=ask_password)
    names = ", ".join(str(part.name).lower().replace("_", " ") for part in parts)
    outcome = wanted.name.lower().replace("_", " ")
    if wanted in (LockState.PERMANENTLY_OPEN, LockState.PERMANENTLY_LOCKED):
        whom = _confirmed(url, record, power, whom, f"Make {names} {outcome} on", yes)
    _on(url, record, power, lambda r: r.lock(parts, wanted, tag=whom, password=secret))
    tell(f"{names} of {_name(whom)}: {outcome}")


def kill(
    url: args.Url,
    tag: args.Tag,
    yes: args.Yes = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Silence a tag for ever, with NUR_KILL_PASSWORD or a prompt."""
    epc = _confirmed(url, record, power, args.tag(tag), "Kill", yes)
    secret = args.needed_secret("kill")
    _on(url, record, power, lambda r: r.kill(tag=epc, password=secret))
    tell(f"killed {_name(epc)}")
