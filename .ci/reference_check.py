"""A hook for MkDocs that fails the build if the reference lacks a line of tests/public-api.txt.

Each class, function, method and attribute needs an entry with a docstring. An argument, a record's
field, an enum's member and a command's flag must be shown in such an entry.
"""

import html
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError

import nur_async

_PINNED = Path(__file__).parents[1] / "tests" / "public-api.txt"


def on_post_build(config: MkDocsConfig) -> None:
    """Compare the built pages with the pinned names."""
    entries = {}
    for page in Path(config.site_dir, "reference").glob("*.html"):
        article = page.read_text("utf-8").partition("<article")[2].partition("</article>")[0]
        entries |= re.findall(r'<h\d id="([^"]+)"(.*?)(?=<h\d id=|\Z)', article, re.DOTALL)
    lines = _PINNED.read_text("utf-8").splitlines()
    if missing := [line for line in lines if not _is_described(line, entries)]:
        raise PluginError("\n".join(["Not described in the reference:", *missing]))


def _is_described(line: str, entries: dict[str, str]) -> bool:
    if line.split()[0] == "nur":
        return _is_in_help(line, entries)
    name, argument = re.match(r"([\w.]+)(?:\((\w*)\))?", line).groups()
    entry = entries.get(_anchor(name), "")
    if " = " in line:  # an enum's member
        return bool(entry)
    if argument and " var_" not in line:  # no caller writes the name of `*args` or `**options`
        if name.startswith("nur_async.blocking."):  # its `**options` are those of the service
            entry += entries.get(name.replace("blocking", "services"), "")
        return argument in _words(entry) or f"{_anchor(name)}.{argument}" in entries
    return "<p>" in entry


def _is_in_help(line: str, entries: dict[str, str]) -> bool:
    """Tell whether a command has its section, with the flag if the line ends in one."""
    *command, last = line.split()
    if line == "nur" or line.replace(" ", "-") in entries:
        return True
    entry = entries.get("-".join(command) if command[1:] else "the-nur-command", "")
    # The help shows a positional argument by its placeholder, and not by its pinned name.
    return last in _words(entry) if last.startswith("-") else "Arguments" in _words(entry)


def _anchor(name: str) -> str:
    """Return a name's id. That of a namespace, such as `NurReader.gpio`, is its class's path."""
    if name.startswith("nur_async."):
        return name
    reader, namespace, *member = name.split(".")
    kind = type(getattr(getattr(nur_async, reader)("sim://"), namespace))
    return ".".join([kind.__module__, kind.__name__, *member])


def _words(entry: str) -> set[str]:
    return set(re.findall(r"[\w-]+", html.unescape(re.sub("<[^>]+>", "", entry))))
