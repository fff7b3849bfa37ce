"""TOML files that users write: read within limits, validated by pydantic, and refused in one line.

This module loads pydantic, so import it only when a file is about to be read.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError, model_validator

from nur_async._text import encoding_of, printable

T = TypeVar("T")

MAX_BYTES = 1_000_000
MAX_DEPTH = 16
MAX_DIGITS = 300
"""A longer number is of no use to any key, and would soon overflow a float."""

_LONGEST_ERROR = 900
_TOO_LARGE = 10**MAX_DIGITS
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep"
# tomllib needs quadratic time and memory for a key of very many parts, so those are found first.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_DEPTH}}}", re.MULTILINE)
# With no quote after it, a # is in a comment or a long string, and no key can follow on its line.
_COMMENT = re.compile(r"""#[^#"'\n]*+$""", re.MULTILINE)
_POSITION = re.compile(r"\(at line (\d+), column \d+\)")

BACKSLASH_HINT = "between double quotes a backslash is special; write a path as 'C:\\like\\this'"
_CAUSES = (
    (r"^\s*```", "it is a Markdown fence that was copied along; delete it"),
    (r"[\u2018-\u201f\xab\xbb]", "it has curly quotes; type straight ones, \" or '"),
    (r"[\xa0\u2000-\u200f\u202f\u3000\ufeff]", "it has a no-break or invisible space; retype it"),
    (r"[\u2010-\u2015\u2212]", "it has a typographic dash; type a plain minus sign"),
    (r'"[^"]*\\', BACKSLASH_HINT),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write a decimal point, not a comma"),
    (r"=\s*-?[\d.]+\s*[A-Za-z]+\s*(#|$)", "write the number without its unit"),
    (r"(?i)=\s*(true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"=\s*[A-Za-z/]", "text needs quotes around it"),
)

_QUOTES_HINT = "numbers, true and false are written without quotes"
_NUMBER_OR_SWITCH = re.compile(r"\s*([-+]?\d[\d.,]*+(\s*[a-z]{1,3})?|true|false)\s*", re.IGNORECASE)
_WANTED = {  # by the type of pydantic's error
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}
_FOUND = {
    bool: "true or false",
    int: "a whole number",
    float: "a number with a decimal point",
    str: "text",
    list: "a list",
    dict: "a table",
}


class BadKey(ValueError):
    """A mistake in one key of a table, for a validator of the whole table to raise.

    The message is the key's full path, followed directly by `rest`.
    """

    def __init__(self, key: str, rest: str) -> None:
        super().__init__(f"{key}{rest}")


class Table(BaseModel):
    """A table whose values are never converted, and which suggests a key for one that it lacks."""

    model_config = ConfigDict(strict=True, hide_input_in_errors=True)

    misplaced: ClassVar[Mapping[str, str]] = {}
    """Keys that belong elsewhere, each with the rest of a sentence that says where."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: object) -> object:
        known = list(cls.model_fields)
        for key in table if isinstance(table, dict) else ():
            if key in cls.misplaced:
                raise BadKey(key, f" {cls.misplaced[key]}")
            if key not in known:
                close = difflib.get_close_matches(key[:100].lower(), known, n=1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
                raise BadKey(key, f" is unknown; {hint}")
        return table


def load_file(path: str | os.PathLike[str], schema: TypeAdapter[T], context: Any = None) -> T:
    """Read a TOML file and validate it. Validators get `context`.

    Raises `OSError`, or a `ValueError` of one line with the file, the key and the cause. Only a
    validator's own message can quote a value.
    """
    try:
        return schema.validate_python(read_toml(path), context=context)
    except ValidationError as error:
        problem = _describe(error.errors(include_url=False)[0])
    except ValueError as error:
        problem = str(error)
    if len(problem) > _LONGEST_ERROR:
        problem = f"{problem[:_LONGEST_ERROR]}..."
    raise ValueError(printable(f"{path}: {problem}"))


def quotes_hint(value: object) -> str:
    """Return a clause for an error's end if the value holds a quoted number or switch, else ""."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return next(filter(None, map(quotes_hint, items)), "")
    is_quoted = isinstance(value, str) and _NUMBER_OR_SWITCH.fullmatch(value)
    return f"; {_QUOTES_HINT}" if is_quoted else ""


def _describe(error: Mapping[str, Any]) -> str:
    """Turn one of pydantic's errors into a sentence that starts with the key's full path."""
    key = ".".join(map(str, error["loc"]))
    cause = error.get("ctx", {}).get("error", error["msg"])
    if isinstance(cause, BadKey):
        return f"{key}.{cause}" if key else str(cause)
    if error["type"] == "missing":
        return f"{key} is missing"
    if wanted := _WANTED.get(error["type"]):
        found = _FOUND.get(type(error["input"]), "a date or time")
        hint = quotes_hint(error["input"]) if found == "text" else ""
        return f"{key} must be {wanted}, not {found}{hint}"
    return f"{key}: {cause}" if key else str(cause)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a file. Raises `OSError`, or a `ValueError` of one line that quotes no value."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES:,} bytes, the most for a configuration")
    text = re.sub(r"\r\n?", "\n", _decode(data)).rstrip("\x1a")
    if _DEEP_KEY.search(_COMMENT.sub("", text)):
        raise ValueError(_TOO_DEEP)
    document = _parse(text)
    _check_limits(document, ())
    return document


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_with_cause(str(error), text)) from None
    except ValueError:
        # Python converts no number of thousands of digits. Cut short, it is refused by its key.
        return _parse(re.sub(r"[0-9_]+", lambda digits: _cut_short(digits[0]), text))


def _cut_short(digits: str) -> str:
    return digits if len(digits) <= 2 * MAX_DIGITS else digits.replace("_", "")[: 2 * MAX_DIGITS]


def _decode(data: bytes) -> str:
    encoding = encoding_of(data, code_page=False)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        # A wrong guess at the code page would silently change names, and so topics.
        raise ValueError(
            f"line {line} is neither UTF-8 nor UTF-16, but perhaps in a Windows code page "
            "such as cp1252 (ANSI); save it as UTF-8"
        ) from None


def _with_cause(problem: str, text: str) -> str:
    lines = text.split("\n")
    position = _POSITION.search(problem)
    line = lines[int(position[1]) - 1] if position else text.rstrip().rpartition("\n")[2]
    if not problem.startswith("Cannot"):  # those are about a repeated key, and say so
        for pattern, cause in _CAUSES:
            if re.search(pattern, line[:1000]):
                return f"{problem}: {cause}"
    return problem


def _check_limits(value: object, keys: tuple[str | None, ...]) -> None:
    """Refuse deep nesting and huge numbers. `keys` has a `None` for each list on the way."""
    if isinstance(value, int) and abs(value) >= _TOO_LARGE:
        key = ".".join(filter(None, keys))
        raise ValueError(f"{key} has a number of more than {MAX_DIGITS} digits")
    if isinstance(value, dict | list) and len(keys) >= MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, dict):
        for key, item in value.items():
            _check_limits(item, (*keys, key))
    elif isinstance(value, list):
        for item in value:
            _check_limits(item, (*keys, None))
