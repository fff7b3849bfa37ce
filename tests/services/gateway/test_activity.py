import asyncio

from nur_async import Batch, TagRead
from nur_async.services import ReaderConfig
from nur_async.services.gateway.activity import Activity
from nur_async.services.gateway.report import _tag

SGTIN = bytes.fromhex("3074257BF7194E4000001A85")


def hear(activity, *reads):
    activity.note(Batch(list(reads), reader="door"), [])


async def test_rates_are_whole_seconds_and_a_silent_antenna_shows():
    activity = Activity({"door": ReaderConfig("sim://", antennas=[0, 1])})
    for count in (3, 0, 5, 9):
        await asyncio.sleep(1)
        hear(activity, *[TagRead(SGTIN, -50, 0)] * count)
    assert activity.rates() == {("door", 0): [0] * 57 + [3, 0, 5], ("door", 1): [0] * 60}


async def test_a_tag_in_view_shows_its_latest_strength_and_then_goes():
    activity = Activity({})
    for strengths in ((-40,), (-70, -60, -65)):
        hear(activity, *(TagRead(SGTIN, rssi, 0) for rssi in strengths))
        await asyncio.sleep(1)
    assert [(heard.count, heard.strongest.rssi) for heard in activity.in_view()] == [(4, -60)]
    await asyncio.sleep(3)
    assert activity.in_view() == []


async def test_an_iso_tag_has_no_gs1_meaning():
    activity = Activity({})
    hear(activity, TagRead(SGTIN, pc=0x31AE), TagRead(SGTIN[:-1] + b"\0", pc=0x3000))
    await asyncio.sleep(1)
    assert [bool(_tag(heard)["gs1"]) for heard in activity.in_view()] == [False, True]


async def test_memory_is_bounded():
    activity = Activity({})
    for second in range(200):
        hear(activity, TagRead(second.to_bytes(2)))
        await asyncio.sleep(1)
    assert len(activity._seconds) == 61
    assert sum(len(second.tags) for second in activity._seconds.values()) == 4
