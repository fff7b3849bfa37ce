"""No file imports itself by way of others, and shared code knows no family of readers."""

import ast
import graphlib
from pathlib import Path

import grimp
import pytest

import nur_async
from nur_async.drivers.table import DRIVERS


def test_there_is_no_import_circle():
    graph = grimp.build_graph("nur_async", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def family_questions(source):
    """Return the lines that compare something with a family's name, or use a family's class."""
    names = {*DRIVERS, *(driver.title for driver in DRIVERS.values())}
    classes = {driver.reader.path.partition(":")[2] for driver in DRIVERS.values()}
    lines = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.MatchValue | ast.Subscript):
            parts = ast.walk(node)
            if any(isinstance(part, ast.Constant) and part.value in names for part in parts):
                lines.add(node.lineno)
        elif isinstance(node, ast.Name | ast.alias):
            name = node.id if isinstance(node, ast.Name) else node.name
            if name in classes or name.lower() in DRIVERS:
                lines.add(node.lineno)
    return sorted(lines)


@pytest.mark.parametrize(
    "source",
    [
        "reader.info.family == 'nur'",
        "family in ('metratec',)",
        "DRIVERS['nur']",
        "isinstance(reader, NurReader)",
        "from nur_async.drivers.table import METRATEC",
    ],
)
def test_a_question_about_the_family_is_recognised(source):
    assert family_questions(source) == [1]


def test_shared_code_never_asks_which_family_it_has():
    root = Path(nur_async.__file__).parent
    files = [file for part in ("services", "cli", "core") for file in (root / part).rglob("*.py")]
    found = {
        file.relative_to(root).as_posix(): lines
        for file in files
        if (lines := family_questions(file.read_text("utf-8")))
    }
    assert len(files) > 100 and found == {}
