"""The commands that read, change, lock or kill one tag."""

import contextlib
import re
import sys
from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import typer

from nur_async import _checks as check
from nur_async import gen2
from nur_async._text import printable
from nur_async.cli import arguments as args
from nur_async.cli.output import Format, chosen, show_record
from nur_async.cli.output import write as write_out
from nur_async.cli.running import run, tell
from nur_async.core import identify
from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.errors import CommandError, SeveralTagsError
from nur_async.gen2 import Bank, LockArea, LockState, Select, TagSelector

T = TypeVar("T")

BankName = Annotated[str, typer.Argument(metavar="BANK", help="reserved, epc, tid or user.")]
Address = Annotated[str, typer.Argument(metavar="ADDRESS", help="In 16-bit words.")]
AsText = Annotated[
    bool,
    typer.Option(
        "--text", help="The data is UTF-8 text, not hex. A zero byte fills its last word."
    ),
]
OnlyOne = Annotated[bool, typer.Option("--only-one", help="Refuse if several tags match.")]

_FIRST_EPC_WORD = 2


class Which(StrEnum):
    ACCESS = "access"
    KILL = "kill"


class _Connection(NamedTuple):
    """The reader, and how to use it."""

    url: str
    record: Path | None
    power: float | None

    def run(self, work: Callable[[Reader], Awaitable[T]]) -> T:
        async def main() -> T:
            async with args.connect(self.url, self.record, self.power) as reader:
                return await work(reader)

        return run(main())

    def find(self, text: str) -> TagSelector:
        """Parse `--tag`. For an identity, look for the EPC that has it."""
        if isinstance(given := args.tag(text), TagSelector):
            return given
        return self.run(lambda reader: args.find_tag(reader, given))


class _Found(NamedTuple):
    """One tag, out of `matches` that matched."""

    select: Select
    epc: bytes
    tid: bytes
    matches: int = 1

    def __str__(self) -> str:
        return f"{_hex(self.epc) or 'with no EPC'} (TID {_hex(self.tid) or 'hidden'})"


def _hex(data: bytes) -> str:
    return data.hex().upper()


def _text(data: bytes) -> str:
    return data.rstrip(b"\0").decode(errors="backslashreplace")


def _tell_if_bytes(typed: str) -> None:
    values = re.findall("[0-9a-z]+", typed.lower())
    if len(values) > 1 and all(len(value.removeprefix("0x")) <= 2 for value in values):
        tell(f"each of the {len(values)} values is taken as one byte; a word has 4 hex digits")


def _name(tag: TagSelector) -> str:
    if isinstance(tag, Select):
        return f"the tag with TID {_hex(tag.mask)}"
    return _hex(tag) if isinstance(tag, bytes) else "the tag that answered"


def _read_function(reader: Reader) -> identify.Read:
    return lambda bank, address, words, tag: reader.read(bank, address, words, tag=tag)


async def _describe(reader: Reader, select: Select, matches: int = 1) -> _Found:
    _, epc = await identify.read_pc_and_epc(_read_function(reader), select)
    return _Found(select, epc, await identify.read_tid(_read_function(reader), select), matches)


async def _single_out(reader: Reader, tag: TagSelector) -> Select:
    try:
        return await reader.single_out(tag)
    except SeveralTagsError as error:
        advice = "take the others away, or name one with --tag: by its whole EPC, or by tid:HEX"
        raise ValueError(f"{error.count} tags match; {advice}") from None


async def _check_target(reader: Reader, tag: TagSelector, only_one: bool) -> TagSelector:
    if only_one:
        return await _single_out(reader, tag)
    if abilities_of(reader).acts_on_every_match:
        try:
            await reader.single_out(tag)
        except SeveralTagsError as error:
            tell(f"warning: {error.count} tags match, and this reader changes all of them")
        except CommandError:
            pass  # the change itself will say what is wrong
    return tag


async def _one_of(reader: Reader, tag: TagSelector) -> _Found:
    """Find the tag that matches, or one of several if the reader can act on just one."""
    try:
        return await _describe(reader, await reader.single_out(tag))
    except SeveralTagsError as error:
        if abilities_of(reader).acts_on_every_match:  # where `write_epc` refuses too
            raise
        count = error.count
    read = _read_function(reader)
    if identify.has_serial(tid := await identify.read_tid(read, tag)):
        with contextlib.suppress(SeveralTagsError):
            return await _describe(reader, await reader.single_out(gen2.tid_selection(tid)), count)
    by_epc = gen2.exact_selection(*await identify.read_pc_and_epc(read, tag))
    return await _describe(reader, by_epc, count)


def _ask(question: str) -> None:
    try:
        agreed = typer.confirm(question, err=True)
    except typer.Abort:
        agreed = False
    if not agreed:
        tell("nothing was changed; --yes skips the question")
        raise typer.Exit(1)


def _confirm(connection: _Connection, tag: TagSelector, action: str, yes: bool) -> _Found:
    """Find the one tag that `tag` matches, and have the user agree to `action`."""

    async def look(reader: Reader) -> _Found:
        return await _describe(reader, await _single_out(reader, tag))

    found = connection.run(look)
    if not yes:
        _ask(f"{action} tag {found}? This cannot be undone.")
    return found


def read(
    url: args.Url,
    bank: BankName,
    address: Address,
    words: Annotated[
        str, typer.Argument(metavar="WORDS", help="A count, or 'all' up to the bank's end.")
    ],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    style: args.Style = None,
    record: args.Record = None,
    text: AsText = False,
) -> None:
    """Read a tag's memory."""
    memory, start = args.bank(bank), args.integer("ADDRESS", address)
    connection = _Connection(url, record, power)
    selector = connection.find(tag)
    count = None if words.strip().lower() == "all" else args.integer("WORDS", words)
    check.whole("ADDRESS", start, 0, 2**64 - 1)
    secret = args.secret("access", ask=ask_password)

    async def fetch(reader: Reader) -> bytes:
        if count is not None:
            return await reader.read(memory, start, count, tag=selector, password=secret)
        whole = await reader.read_bank(memory, tag=selector, password=secret)
        if 2 * start >= len(whole):
            tell(f"the {memory.name.lower()} bank has {len(whole) // 2} words")
        return whole[2 * start :]

    data = connection.run(fetch)
    if chosen(style) is Format.TABLE:
        write_out((printable(_text(data)) if text else data.hex(" ", -2).upper()) + "\n")
    else:
        epc = selector if isinstance(selector, bytes) else None
        fields = {"epc": epc, "bank": memory, "address": start, "data": data}
        show_record(style, fields | {"text": _text(data)} if text else fields)


def write(
    url: args.Url,
    bank: BankName,
    address: Address,
    data: Annotated[
        list[str],
        typer.Argument(
            metavar="HEX...", help="Whole words. Groups of one or two digits are bytes."
        ),
    ],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
    text: AsText = False,
    only_one: OnlyOne = False,
) -> None:
    """Write to a tag's memory."""
    memory, start = args.bank(bank), args.integer("ADDRESS", address)
    connection = _Connection(url, record, power)
    selector = connection.find(tag)
    typed = " ".join(data)
    given = args.text_words("the text", typed) if text else typed
    words = check.word_data("the data", given, gen2.MAX_ACCESS_WORDS)
    if not text:
        _tell_if_bytes(typed)
    if memory is Bank.EPC and 0 <= start < _FIRST_EPC_WORD:
        tell(
            "warning: this writes over the tag's CRC or PC word, and may change its EPC's length; "
            "the EPC starts at word 2, and write-epc sets the length for you"
        )
    secret = args.secret("access", ask=ask_password)

    async def change(reader: Reader) -> None:
        target = await _check_target(reader, selector, only_one)
        await reader.write(memory, start, words, tag=target, password=secret)

    connection.run(change)
    tell(f"wrote {len(words) // 2} words to {_name(selector)}")


def write_epc(
    url: args.Url,
    new: Annotated[str, typer.Argument(metavar="NEW", help="Hex, or urn:epc:tag:sgtin-96:...")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
    text: AsText = False,
    only_one: OnlyOne = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask when several tags match.")
    ] = False,
) -> None:
    """Give a tag a new EPC, and say which tag that was.

    If several tags match, a NUR reader changes one, after a warning and on a terminal a question.
    A metraTec reader would change them all, so there the command refuses, with status 1.
    """
    given = args.text_words("NEW", new) if text else args.epc("NEW", new)
    epc = check.word_data("NEW", given, gen2.MAX_EPC_WORDS)
    connection = _Connection(url, record, power)
    selector = connection.find(tag)
    if not text:
        _tell_if_bytes(new)
    secret = args.secret("access", ask=ask_password)
    may_ask = sys.stdin.isatty() and not yes

    async def look_and_change(reader: Reader) -> _Found:
        if only_one:
            found = await _describe(reader, await _single_out(reader, selector))
        else:
            found = await _one_of(reader, selector)
        if found.matches > 1:
            tell(f"warning: {found.matches} tags match, and only one gets the new EPC")
        if found.matches == 1 or not may_ask:
            await reader.write_epc(epc, tag=found.select, password=secret)
        return found

    found = connection.run(look_and_change)
    if found.matches > 1 and may_ask:  # asked with the reader closed, so that Ctrl-C works
        _ask(f"Change tag {found}?")
        connection.run(lambda reader: reader.write_epc(epc, tag=found.select, password=secret))
    tell(f"tag {found} is now {_hex(epc)}" + (f", the text {new!r}" if text else ""))


def password(
    url: args.Url,
    which: Annotated[Which, typer.Argument(metavar="access|kill")],
    tag: args.Tag,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    record: args.Record = None,
    only_one: OnlyOne = False,
) -> None:
    """Set a tag's password, from NUR_NEW_PASSWORD or a prompt."""
    connection = _Connection(url, record, power)
    selector, secret = connection.find(tag), args.secret("access", ask=ask_password)
    new = args.needed_secret("new", twice=True)

    async def change(reader: Reader) -> None:
        method = reader.set_access_password if which is Which.ACCESS else reader.set_kill_password
        await method(new, tag=await _check_target(reader, selector, only_one), password=secret)

    connection.run(change)
    tell(f"set the {which} password of {_name(selector)}")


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
    only_one: OnlyOne = False,
) -> None:
    """Lock or unlock parts of a tag."""
    parts = check.flags("AREA", ",".join(areas), LockArea, 5)
    wanted = check.member("--state", state, LockState)
    connection = _Connection(url, record, power)
    selector, secret = connection.find(tag), args.secret("access", ask=ask_password)
    name = _name(selector)
    names = ", ".join(str(part.name).lower().replace("_", " ") for part in parts)
    outcome = wanted.name.lower().replace("_", " ")
    if wanted in (LockState.PERMANENTLY_OPEN, LockState.PERMANENTLY_LOCKED):
        found = _confirm(connection, selector, f"Make {names} {outcome} on", yes)
        selector, name, only_one = found.select, str(found), True

    async def change(reader: Reader) -> None:
        await reader.lock(
            parts, wanted, tag=await _check_target(reader, selector, only_one), password=secret
        )

    connection.run(change)
    tell(f"{names} of {name}: {outcome}")


def kill(
    url: args.Url,
    tag: args.Tag,
    yes: args.Yes = False,
    power: args.Power = None,
    record: args.Record = None,
) -> None:
    """Silence a tag for ever, with NUR_KILL_PASSWORD or a prompt."""
    connection = _Connection(url, record, power)
    found = _confirm(connection, connection.find(tag), "Kill", yes)
    secret = args.needed_secret("kill")

    async def change(reader: Reader) -> None:
        # Others with the same EPC may have come while the user was asked.
        await reader.kill(tag=await _single_out(reader, found.select), password=secret)

    connection.run(change)
    tell(f"killed {found}")
