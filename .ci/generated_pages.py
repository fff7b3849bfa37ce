"""A hook for MkDocs that adds the pages which nobody writes by hand.

They are the home page, from the README, and the reference, from docstrings and the commands' help.
"""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import nur_async
from nur_async.cli.app import app
from nur_async.drivers.table import DRIVERS

_MODULES = (
    "nur_async",
    "nur_async.services",
    "nur_async.nur",
    "nur_async.metratec",
    "nur_async.sim",
)
_READERS = [driver.reader.load() for driver in DRIVERS.values()]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages to those in docs/."""
    readme = (Path(config.docs_dir).parent / "README.md").read_text("utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "]("),
        "reference/commands.md": "\n".join(_help_of(typer.main.get_command(app), "nur", None)),
        **{f"reference/{name}.md": _module_page(name) for name in _MODULES},
        **{f"reference/{reader.__name__}.md": _reader_page(reader) for reader in _READERS},
    }
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def _module_page(name: str) -> str:
    module = importlib.import_module(name)
    members = [one for one in module.__all__ if getattr(module, one) not in _READERS]
    entries = [f"::: {name}.{member}" for member in sorted(members, key=str.lower)]
    return "\n\n".join([f"# {name}", module.__doc__ or "", *entries])


def _reader_page(reader: type[nur_async.Reader]) -> str:
    """Describe a reader's class, and then each of its namespaces, such as `reader.gpio`."""
    parts = [f"# {reader.__name__}", f"::: nur_async.{reader.__name__}"]
    for name, namespace in vars(reader("sim://")).items():
        if not name.startswith("_"):
            path = f"{type(namespace).__module__}.{type(namespace).__name__}"
            title = f"reader.{name}"
            options = f"{{heading: {title}, toc_label: {title}, show_signature: true}}"
            parts.append(f"::: {path}\n    options: {options}")
    return "\n\n".join(parts)


def _help_of(command: Any, name: str, parent: Any) -> Iterator[str]:
    """Yield a section with a command's `--help`, and one for each command under it."""
    context = command.context_class(command, parent, name, terminal_width=88)
    title = f"## {context.command_path}" if parent else "# The nur command"
    yield f"{title}\n\n```text\n{command.get_help(context)}\n```\n"
    for word, inner in getattr(command, "commands", {}).items():
        yield from _help_of(inner, word, context)
