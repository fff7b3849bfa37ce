"""Prints requirements that pin each dependency of the product to its lowest allowed version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for_developers = ("dev", "docs", "firmware-tests")
extras = [
    needs for name, needs in project["optional-dependencies"].items() if name not in for_developers
]
for needs in (project["dependencies"], *extras):
    for requirement in needs:
        bound = re.match(r"([\w.-]+)[>=]=([\w.]+)", requirement)
        if not bound:
            raise SystemExit(f"{requirement} has no lowest version")
        print(f"{bound[1]}=={bound[2]}")
