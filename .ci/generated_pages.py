"""A hook for MkDocs that adds the pages which nobody writes by hand.

They are the home page, from the README, and the reference, from docstrings and the commands' help.
"""

import enum
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import nur_async
from nur_async.cli.app import app
from nur_async.drivers.table import DRIVERS

_ROOT = Path(__file__).parents[1]
_MODULES = (
    "nur_async",
    "nur_async.services",
    "nur_async.blocking",
    "nur_async.nur",
    "nur_async.metratec",
    "nur_async.sim",
)
_READERS = [driver.reader.load() for driver in DRIVERS.values()]
_PINNED = set((_ROOT / "tests" / "public-api.txt").read_text("utf-8").splitlines())
_PLAIN_TYPES = (bool, int, float, str, type(None))
# Thousands of short entries would otherwise come before the page that explains a subject.
_LATE_IN_SEARCH = "---\nsearch: {boost: 0.1}\n---"
# Code blocks, headings and links match first and as a whole, so that no name within them does.
_MENTION = re.compile(r"^```[\s\S]*?^```|^#.*|\[[^]]*\]\(|`(?P<name>\w+)`|`[^`]*`", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages to those in docs/."""
    handler = config.plugins["mkdocstrings"].get_handler("python")
    pages = {
        "index.md": (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference/commands.md": "\n".join(_help_of(typer.main.get_command(app), "nur", None)),
        **{f"reference/{name}.md": _module_page(handler, name) for name in _MODULES},
        **{f"reference/{kind.__name__}.md": _reader_page(handler, kind) for kind in _READERS},
    }
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Link the first mention of each class on a written page to its entry in the reference."""
    if page.file.src_uri.startswith("reference/"):
        return markdown
    unlinked = {
        member: f"{name}.{member}"
        for name in ("nur_async.nur", "nur_async.sim", "nur_async.services", "nur_async")
        for member in importlib.import_module(name).__all__
        if member[0].isupper()
    }

    def link(match: re.Match[str]) -> str:
        target = unlinked.pop(match["name"], None)
        return f"[{match[0]}][{target}]" if target else match[0]

    return _MENTION.sub(link, markdown)


def _module_page(handler: Any, name: str) -> str:
    module = importlib.import_module(name)
    parts = [_LATE_IN_SEARCH, f"# {name}", module.__doc__ or ""]
    for member in sorted(module.__all__, key=str.lower):
        if (value := getattr(module, member)) not in _READERS:
            parts.append(_entry(handler, f"{name}.{member}", value))
    return "\n\n".join(parts)


def _reader_page(handler: Any, reader: type[nur_async.Reader]) -> str:
    """Describe a reader's class, and then each of its namespaces, such as `reader.gpio`."""
    parts = [_LATE_IN_SEARCH, f"# {reader.__name__}"]
    parts.append(_entry(handler, f"nur_async.{reader.__name__}", reader))
    for name, namespace in vars(reader("sim://")).items():
        if not name.startswith("_"):
            kind, title = type(namespace), f"reader.{name}"
            path = f"{kind.__module__}.{kind.__name__}"
            parts.append(_entry(handler, path, kind, heading=title, toc_label=title))
    return "\n\n".join(parts)


def _entry(handler: Any, path: str, value: Any, **options: object) -> str:
    """Return the directive by which mkdocstrings describes `value`."""
    parsed = handler.collect(path, handler.get_options({}))
    if parsed.is_class:
        _complete_class(parsed, value)
        options["merge_init_into_class"] = f"{path}()" in _PINNED  # else only the driver makes one
        options["show_bases"] = issubclass(value, Exception | nur_async.Event)
    elif parsed.is_function:
        _show_defaults(parsed, value)
    return f"::: {path}\n    options: {json.dumps(options)}"


def _complete_class(parsed: griffe.Class, kind: type) -> None:
    """Make a parsed class say what `help()` says, in place of how its source is written."""
    for name, forms in parsed.overloads.items():
        if forms and name not in parsed.members:  # a protocol's overloads have no implementation
            parsed.set_member(name, forms[-1])
    for name, member in parsed.all_members.items():
        if name.startswith("_") and name != "__init__":
            continue
        if member.is_function:
            _show_defaults(member, getattr(kind, name))
        elif member.is_attribute and not issubclass(kind, enum.Enum):
            attribute = member.final_target if member.is_alias else member
            if isinstance(attribute.value, griffe.Expr):  # code, and not a plain value
                attribute.value = None
        overridden = (base.members[name] for base in parsed.mro() if name in base.members)
        member.docstring = member.docstring or next(
            (other.docstring for other in overridden if other.docstring), None
        )


def _show_defaults(parsed: griffe.Function, function: Any) -> None:
    """Show a default such as `USUAL_TIMEOUT` as its value."""
    for name, parameter in inspect.signature(function).parameters.items():
        if name in parsed.parameters and type(parameter.default) in _PLAIN_TYPES:
            parsed.parameters[name].default = repr(parameter.default)


def _help_of(command: Any, name: str, parent: Any) -> Iterator[str]:
    """Yield a section with a command's `--help`, and one for each command under it."""
    context = command.context_class(command, parent, name, terminal_width=88)
    title = f"## {context.command_path}" if parent else "# The nur command"
    yield f"{title}\n\n```text\n{command.get_help(context)}\n```\n"
    for word, inner in getattr(command, "commands", {}).items():
        yield from _help_of(inner, word, context)
