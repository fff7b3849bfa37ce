import asyncio

import pytest

from nur_async.services.gateway.spool import Spool


@pytest.fixture
def path(tmp_path):
    return tmp_path / "spool.db"


@pytest.fixture
def instant_disk(monkeypatch):
    """Stop the virtual clock while the spool's thread works, however slow the disk is."""

    def waited_for(spool, work, *arguments):
        job = spool._thread.submit(work, *arguments)
        job.exception()
        return asyncio.wrap_future(job)

    monkeypatch.setattr(Spool, "_in_thread", waited_for)
