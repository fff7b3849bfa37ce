"""Reading a TOML file within limits, and naming the usual causes when it is not TOML."""

import os
import re
import tomllib
from typing import Any

from nur_async._text import sniff_encoding

MAX_BYTES = 1_000_000
MAX_DEPTH = 16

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


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Raises `OSError`, or a `ValueError` of one line that never quotes the file."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES:,} bytes, the most for a configuration")
    text = re.sub(r"\r\n?", "\n", _decoded(data)).rstrip("\x1a")
    if _DEEP_KEY.search(_COMMENT.sub("", text)):
        raise ValueError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_with_cause(str(error), text)) from None
    _check_depth(document, MAX_DEPTH)
    return document


def _decoded(data: bytes) -> str:
    encoding = sniff_encoding(data[:4])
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


def _check_depth(value: object, levels: int) -> None:
    if isinstance(value, dict | list):
        if not levels:
            raise ValueError(_TOO_DEEP)
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, levels - 1)
