import pytest

from nur_async import open_reader
from nur_async.services import Fleet, Portal, Presence, PresenceConfig, PresenceTracker
from tests.support.site import Site


@pytest.mark.parametrize(
    ("service", "options", "option"),
    [
        (Presence, {"zones": {"left": [("door", 0), "AUX1"]}}, "zones.left"),
        (
            Presence,
            {"zones": {"left": ["door"]}, "min_rssi": {"AUX1": -60, "left": -9}},
            "min_rssi",
        ),
        (Portal, {"outside": ["door"], "inside": [("AUX1", 0)]}, "inside"),
        (
            Portal,
            {"outside": [0], "inside": [1], "min_rssi": {"inside": -9, "AUX1": -9}},
            "min_rssi",
        ),
    ],
)
async def test_a_stream_and_a_fleet_refuse_a_name_that_they_lack(service, options, option):
    message = f"{option}: no reader is named 'AUX1'; the source has 'door'. .* by their numbers"
    async with open_reader("sim://", name="door") as reader:
        for source in (reader.inventory_stream(), Fleet({"door": "sim://"})):
            with pytest.raises(ValueError, match=message):
                service(source, **options)


async def test_a_reader_without_a_name_is_said_to_be_so(nur):
    with pytest.raises(ValueError, match="the source's reader has no name"):
        Portal(nur.inventory_stream(), outside=["AUX1"], inside=["AUX2"])


@pytest.mark.parametrize("seconds", [0, 2])
def test_a_tracker_warns_once_when_a_name_has_had_its_time_or_at_the_end(seconds, caplog):
    site = Site(PresenceTracker(PresenceConfig(zones={"dock": ["a", "late"], "hall": ["AUX1"]})))
    site.play(8, a={})
    site.play(1, a={}, late={})
    site.play(seconds, a={})
    assert len(caplog.messages) == bool(seconds)
    site.tracker.finish()
    (message,) = caplog.messages
    assert message.startswith("zones.hall: nothing has come from a reader named 'AUX1'")
