"""`nur tag`."""

from typing import Any

from nur_async.cli import arguments as args
from nur_async.cli.output import Format, chosen, show_record
from nur_async.cli.running import run, tell
from nur_async.errors import SeveralTagsError
from nur_async.gen2 import Bank
from nur_async.services.gs1.epc import gs1_fields
from nur_async.services.tags import Chip, TagContents, inspect_tag


def _fields(found: TagContents) -> dict[str, Any]:
    chip = found.chip or Chip()
    fields = {
        "epc": found.epc,
        "pc": found.pc,
        "afi": found.afi,
        "tid": found.banks[Bank.TID].data,
        "maker": chip.maker,
        "model": chip.model,
        "mdid": chip.mdid,
        "tmn": chip.tmn,
        "chip_serial": chip.serial,
        **gs1_fields(found.gs1),
        "epc_text": found.banks[Bank.EPC].text,
        "user_text": found.banks[Bank.USER].text,
        "access_password": found.access_password,
        "kill_password": found.kill_password,
    }
    for bank, contents in found.banks.items():
        fields[f"{bank.name.lower()}_bank_words"] = contents.words
        if bank is not Bank.RESERVED:
            fields[f"{bank.name.lower()}_bank"] = contents.data
    return fields


def _for_people(fields: dict[str, Any]) -> dict[str, Any]:
    """Format numbers in the hex of datasheets, and banks word by word."""
    shown = dict(fields)
    for name, digits in {"pc": 4, "afi": 2, "mdid": 3, "tmn": 3}.items():
        if shown[name] is not None:
            shown[name] = f"0x{shown[name]:0{digits}X}"
    for name in ("epc_bank", "tid_bank", "user_bank"):
        shown[name] = shown[name].hex(" ", -2).upper() if shown[name] else None
    if fields["scheme"] is None:
        shown["scheme"] = "not GS1" if fields["afi"] is None else "ISO, not GS1"
    return shown


def tag(
    url: args.Url,
    tag: args.Tag = "any",
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show one tag whole: its chip, what its EPC means, and every bank."""
    selector, secret = args.tag(tag), args.secret("access", ask=ask_password)

    async def main() -> TagContents:
        async with args.connect(url, record, power) as reader:
            try:
                return await inspect_tag(
                    reader, await args.find_tag(reader, selector), password=secret
                )
            except SeveralTagsError as error:
                raise ValueError(
                    f"{error.count} tags match; take the others away, lower --power, "
                    "or name one with --tag EPC or --tag tid:HEX"
                ) from None

    found = run(main())
    fields = _fields(found)
    show_record(style, _for_people(fields) if chosen(style) is Format.TABLE else fields)
    for bank, contents in found.banks.items():
        if contents.refusal:
            tell(f"the {bank.name.lower()} bank could not be read: {contents.refusal}")
