import sys

import pytest

from nur_async.services.tags.encode_log import EncodeLog


def test_on_macos_each_record_is_flushed_past_the_drives_cache(tmp_path, monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []
    with EncodeLog(tmp_path / "log.jsonl") as log, monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
        log.begin(1, b"\xaa\xaa", b"\xe2\x80", b"\xbb\xbb")
    assert calls == [51]
