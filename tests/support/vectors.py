"""Frames from real readers and the vendors' libraries, which are not part of this repository."""

import json
import os
from pathlib import Path

import pytest


def vectors(name):
    """A pytest parameter for each line of a file in the folder `NUR_VECTORS`."""
    folder = os.environ.get("NUR_VECTORS")
    if not folder:
        reason = "NUR_VECTORS does not name the folder of recorded frames"
        return [pytest.param(None, marks=pytest.mark.skip(reason=reason))]
    return parameters(Path(folder, name))


def parameters(path):
    """A pytest parameter for each line of a file of JSON lines."""
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    return [pytest.param(line, id=_name(line)) for line in lines]


def _name(line):
    name = line.get("name") or line["call"]
    return f"{line['model']}-{name}" if "model" in line else name
