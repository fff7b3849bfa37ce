"""Refusing an option that is given twice, of which the parser would keep only the last."""

from collections import Counter
from typing import Any


def refuse_repeats(command: Any) -> None:
    """Make `command`, and those under it, raise `ValueError` for a repeated one-value option."""
    parse_args = command.parse_args

    def parse_once(context: Any, arguments: list[str]) -> Any:
        if not context.resilient_parsing:  # as for shell completion
            _, _, in_order = command.make_parser(context).parse_args(list(arguments))
            for option, times in Counter(in_order).items():
                if times > 1 and not (option.multiple or option.is_flag or option.count):
                    raise ValueError(f"{option.opts[0]} is given {times} times; it takes one value")
        return parse_args(context, arguments)

    command.parse_args = parse_once
    for inner in getattr(command, "commands", {}).values():
        refuse_repeats(inner)
