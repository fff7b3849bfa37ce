"""The command classes that typer builds `nur` from. They add `-v` and explain typing mistakes."""

import logging
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from nur_async.cli.running import tell
from nur_async.services.advice import number_advice

_LOG_LEVELS = (logging.WARNING, logging.INFO, logging.DEBUG)
# Two of these look as if both were meant. Any other may override a script's default.
_NEVER_REPEATED = ("--read", "--release", "--state", "--tag")


def _raise_log_level(context: typer.Context, count: int) -> None:
    """Add up the `-v` before a command and those after it."""
    total = context.meta["nur.verbose"] = context.meta.get("nur.verbose", 0) + count
    logging.getLogger("nur_async").setLevel(_LOG_LEVELS[min(total, len(_LOG_LEVELS) - 1)])


Verbose = Annotated[
    int,
    typer.Option(
        "--verbose",
        "-v",
        count=True,
        callback=_raise_log_level,
        expose_value=False,
        show_default=False,
        help="Log more; twice for the traffic.",
    ),
]


def _verbose_option() -> Any:
    holder = typer.Typer(add_completion=False)

    @holder.command()
    def declare(verbose: Verbose = 0) -> None:
        """Declare the option, which typer can build only from a signature."""

    return typer.main.get_command(holder).params[0]


class Command(TyperCommand):
    """A command that takes `-v`, notices a repeated option, and says how to write a number."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.params.append(_verbose_option())

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if ctx.resilient_parsing:  # as for shell completion
            return super().parse_args(ctx, args)
        if self._is_only_a_url(args):
            # Recent versions of typer load pydantic to convert any value, even a default or a
            # string, which would slow the start of `nur info URL`.
            ctx.params["url"] = args[0]
            return []
        typed, _, in_order = self.make_parser(ctx).parse_args(list(args))
        _check_repeats(in_order)
        try:
            return super().parse_args(ctx, args)
        except typer.BadParameter as error:
            option = error.param
            text = typed.get(option.name or "") if option else None
            if option and isinstance(text, str) and (hint := number_advice(text, option.metavar)):
                raise ValueError(f"{option.opts[0]} cannot be {text!r}; {hint}") from error
            raise

    def _is_only_a_url(self, words: list[str]) -> bool:
        required = [parameter.name for parameter in self.params if parameter.required]
        return required == ["url"] and len(words) == 1 and not words[0].startswith("-")


def _check_repeats(in_order: list[Any]) -> None:
    """Refuse or warn of a repeated one-value option, of which the parser keeps only the last."""
    for option, times in Counter(in_order).items():
        if times > 1 and not (option.multiple or option.is_flag or option.count):
            name = option.opts[0]
            if name in _NEVER_REPEATED:
                raise ValueError(f"{name} is given {times} times; it takes one value")
            tell(f"{name} is given {times} times; only the last counts")


class Group(TyperGroup):
    """Commands under one name. Its own options come before the command's name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if args and args[0] in self.list_commands(ctx) and not ctx.resilient_parsing:
            # None of its options is given, and converting their defaults would load pydantic.
            self.params, self.add_help_option = [], False
        return super().parse_args(ctx, args)
