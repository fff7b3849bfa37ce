"""Race timing, as its how-to describes it."""

import asyncio
import random
import re
import time

import pytest

from nur_async._tasks import cancel_and_wait
from nur_async.services import Departed, PresenceConfig, PresenceTracker
from tests.support.mypy import ROOT
from tests.support.site import EPOCH, Site


@pytest.mark.slow
async def test_the_how_to_prints_what_it_shows(capsys, monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())
    page = (ROOT / "docs" / "how-to" / "race-timing.md").read_text("utf-8")
    code, shown = re.findall(r"^```\w+\n(.*?)^```", page, re.M | re.S)
    exec(code.replace("asyncio.run(main())", ""), names := {})
    race = asyncio.create_task(names["main"]())
    await asyncio.sleep(60)
    await cancel_and_wait(race)
    assert capsys.readouterr().out + "...\n" == shown


@pytest.mark.parametrize("adaptive", [False, True])
def test_only_fixed_presence_counts_every_lap(adaptive):
    rng, line = random.Random(1), Site(PresenceTracker(PresenceConfig(adaptive=adaptive)))
    events, passes = [], []
    for _ in range(10):
        for rssi in (-62, -60, -57, -60, -61):
            events += line.once(a={0: rssi})
        passes.append(EPOCH + line.now - 2 * line.tick)
        events += line.play(rng.uniform(20, 55), a={})
    timed = [event.peak.time for event in events if isinstance(event, Departed)]
    assert len(timed) < 5 if adaptive else timed == passes


def test_the_help_says_so(cli):
    assert "laps" in cli("watch", "--help").out
