"""An option that is given twice, of which the parser would keep only the last in silence."""

from collections import Counter
from typing import Any

from nur_async.cli.running import tell

# Two of these look as if both were meant. Any other may override a script's default.
_REFUSED = ("--read", "--release", "--state", "--tag")


def check_repeats(command: Any) -> None:
    """Make `command`, and those under it, warn of a repeated one-value option, or refuse it."""
    parse_args = command.parse_args

    def parse_once(context: Any, arguments: list[str]) -> Any:
        if not context.resilient_parsing:  # as for shell completion
            _, _, in_order = command.make_parser(context).parse_args(list(arguments))
            for option, times in Counter(in_order).items():
                if times > 1 and not (option.multiple or option.is_flag or option.count):
                    _object_to(option.opts[0], times)
        return parse_args(context, arguments)

    command.parse_args = parse_once
    for inner in getattr(command, "commands", {}).values():
        check_repeats(inner)


def _object_to(name: str, times: int) -> None:
    if name in _REFUSED:
        raise ValueError(f"{name} is given {times} times; it takes one value")
    tell(f"{name} is given {times} times; only the last counts")
