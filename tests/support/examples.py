"""Published examples of EPCs and TIDs, which are not part of this repository."""

import json
import os
from pathlib import Path

import pytest


def load(name):
    """The lines of a file in the folder `NUR_VECTORS`. Skips the test without one."""
    if not (folder := os.environ.get("NUR_VECTORS")):
        pytest.skip("NUR_VECTORS does not name the folder of examples")
    return [json.loads(line) for line in Path(folder, name).read_text().splitlines()]
