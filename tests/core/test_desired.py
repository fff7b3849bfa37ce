"""The store of what the application has asked for."""

import pytest

from nur_async.core.desired import DesiredSettings, Unmet
from nur_async.core.settings import ANTENNAS, POWER, REGION


@pytest.fixture
def told():
    return []


@pytest.fixture
def settings(told):
    return DesiredSettings(told.append)


def test_desired_settings_are_kept_in_the_order_of_their_latest_asking(settings, told):
    for name, value in [(POWER, 20), (REGION, "eu"), (POWER, 21)]:
        settings.remember(name, value)
    assert list(settings.values.items()) == [(REGION, "eu"), (POWER, 21)]
    assert told == [POWER, REGION, POWER] and not settings.unmet


@pytest.mark.parametrize("name", [POWER, REGION, "antenna power", "power: profile: 2", ANTENNAS])
def test_only_a_refused_power_or_region_blocks_the_radio(settings, told, name):
    settings.remember(name, 1, "less")
    assert settings.unmet == {name: Unmet("less", refused=False)}
    assert (settings.blocking, settings.in_force(name)) == (None, 1)
    settings.refused(name, "no")
    assert settings.unmet == {name: Unmet("no", refused=True)}
    assert (settings.blocking, settings.in_force(name)) == (
        None if name == ANTENNAS else name,
        None,
    )
    settings.applied(name, "nearly")
    assert settings.unmet == {name: Unmet("nearly", refused=False)}
    settings.applied(name, None)
    assert (settings.unmet, settings.in_force(name)) == ({}, 1)
    assert told == [name, None, None, None]


def test_forgetting_goes_back_to_what_was_given_at_creation(settings, told):
    settings.set_initial(REGION, "fcc")
    settings.refused(REGION, "no")
    assert settings.initial_region_refusal() == "no"
    settings.remember(REGION, "eu")
    settings.remember(POWER, 20, "less")
    settings.refused(REGION, "no")
    assert settings.initial_region_refusal() is None
    settings.forget(REGION, POWER, ANTENNAS)
    assert (settings.values, settings.unmet) == ({REGION: "fcc"}, {})
    assert told == [None, REGION, POWER, None, None]
