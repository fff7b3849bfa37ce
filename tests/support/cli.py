"""Fixtures that run `nur` in this process."""

import asyncio
import json
import logging
import sys
from typing import NamedTuple

import pytest

from nur_async.cli import main
from tests.support.clock import VirtualLoop


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


class VirtualLoops:
    """A loop for each command of a test, all on one clock, since they may share a simulator."""

    def __init__(self):
        self._last = None

    def install(self, patch):
        patch.setattr(asyncio, "SelectorEventLoop", self._new_loop)
        patch.setattr(asyncio, "wrap_future", self._wrap_future)

    def _new_loop(self):
        self._last = VirtualLoop(start=self._last.time()) if self._last else VirtualLoop()
        return self._last

    def _wrap_future(self, future):
        """Keep the clock from jumping while a thread writes the output."""
        return self._last.wait_for_thread(asyncio.futures.wrap_future(future))


@pytest.fixture
def cli(capfd, monkeypatch, request, tmp_path):
    """Runs `nur` in this process. It reaches a test's simulator by that one's `url`.

    The command runs on the virtual clock, unless the test is marked `real_time` or `io`.
    """
    is_virtual = not any(map(request.node.get_closest_marker, ("real_time", "io")))
    loops = VirtualLoops()

    def run(*arguments, stdin="", **environment):
        (tmp_path / "stdin").write_text(stdin)
        with monkeypatch.context() as patch, (tmp_path / "stdin").open() as source:
            patch.setattr(sys, "argv", ["nur", *map(str, arguments)])
            patch.setattr(sys, "stdin", source)
            if is_virtual:
                loops.install(patch)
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
