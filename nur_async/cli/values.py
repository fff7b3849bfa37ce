"""What happens to each argument's value between the parser and the command."""

from typing import Any

import typer

from nur_async.cli.mistakes import advice


def refine_values(command: Any) -> None:
    """Do this for every parameter of `command`, also for those that typer adds later."""
    all_params = command.get_params

    def get_params(context: Any) -> Any:
        for parameter in (parameters := all_params(context)):
            if "process_value" not in vars(parameter):
                _refine(parameter)
        return parameters

    command.get_params = get_params


def _refine(parameter: Any) -> None:
    convert = parameter.process_value

    def process_value(context: Any, value: Any) -> Any:
        if _needs_no_converting(parameter, value):
            return parameter.callback(context, parameter, value) if parameter.callback else value
        try:
            return convert(context, value)
        except typer.BadParameter as error:
            if isinstance(value, str) and (hint := advice(value, parameter.metavar)):
                raise ValueError(f"{parameter.opts[0]} cannot be {value!r}; {hint}") from error
            raise

    parameter.process_value = process_value


def _needs_no_converting(parameter: Any, value: Any) -> bool:
    """Recent versions of typer load pydantic even for these, which is a quarter of `nur info`."""
    described = getattr(parameter, "type_descriptor", None)
    if described is None or parameter.multiple or parameter.nargs != 1:
        return False
    if value is None:
        return not parameter.required
    if getattr(parameter, "is_flag", False):
        return type(value) is bool
    if getattr(parameter, "count", False):
        return type(value) is int
    return type(value) is str and getattr(described, "validation_annotation", None) is str
