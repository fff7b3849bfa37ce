"""Fixtures that run `nur` in this process."""

import json
import logging
import sys
from typing import NamedTuple

import pytest

from nur_async.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Runs `nur` in this process. It reaches a test's simulator by that one's `url`."""

    def run(*arguments, stdin="", **environment):
        (tmp_path / "stdin").write_text(stdin)
        with monkeypatch.context() as patch, (tmp_path / "stdin").open() as source:
            patch.setattr(sys, "argv", ["nur", *map(str, arguments)])
            patch.setattr(sys, "stdin", source)
            log = logging.getLogger("nur_async")
            patch.setattr(log, "handlers", [])
            for name, value in environment.items():
                patch.setenv(name, value)
            with pytest.raises(SystemExit) as caught:
                main()
            log.setLevel(logging.NOTSET)
        return Result(caught.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture
def place(sim):
    return sim.url + "?region=etsi" * (sim.family == "metratec")
