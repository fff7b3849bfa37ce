"""Replay and `nur decode` know a family only from its row in the table."""

import dataclasses
import json
from types import SimpleNamespace

import pytest

from nur_async import Batch, TagRead
from nur_async.core.capture import CaptureDecoder, Report, line_of
from nur_async.drivers.table import DEFAULT, DRIVERS
from nur_async.services import Replay


class ToyCapture(CaptureDecoder):
    """A family whose every answer is an EPC."""

    def sent(self, entry):
        self.streaming = line_of(entry) == "GO"
        return False

    def received(self, entry, at):
        return Report(Batch([TagRead(bytes.fromhex(line_of(entry)), received_at=at)]))

    def unfinished(self, at):
        return Batch([])

    def describe(self, entry, kind, at):
        return [{"kind": kind, "name": "toy", "fields": {"text": line_of(entry)}}]


def write_capture(path, *families):
    with path.open("w") as file:
        for family in families:
            for entry in (
                {"format": "nur-capture", "version": 1, "family": family},
                {"time": 1, "direction": "out", "line": "GO"},
                {"time": 2, "direction": "in", "line": "3034"},
            ):
                print(json.dumps(entry), file=file)
    return path


@pytest.fixture
def toy(monkeypatch):
    capture = SimpleNamespace(load=lambda: ToyCapture)
    monkeypatch.setitem(DRIVERS, "toy", dataclasses.replace(DEFAULT, family="toy", capture=capture))


async def test_a_new_family_replays(toy, tmp_path):
    path = write_capture(tmp_path / "toy.jsonl", "toy")
    assert [read.epc async for read in Replay(path)] == [b"\x30\x34"]


def test_each_run_is_decoded_by_its_own_family(toy, cli, tmp_path):
    rows = cli("decode", write_capture(tmp_path / "both.jsonl", "toy", "metratec")).rows
    assert [row["name"] for row in rows] == ["toy", "toy", "GO", "line"]


@pytest.mark.parametrize("command", ["decode", "watch"])
@pytest.mark.parametrize("family", ["toy", ["nur"], None])
def test_a_family_that_is_not_in_the_table_is_refused(cli, tmp_path, command, family):
    result = cli(command, write_capture(tmp_path / "other.jsonl", family))
    assert result.status and f"unknown reader family {family!r}" in result.err
