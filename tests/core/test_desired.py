"""The store of what the application has asked for."""

import pytest

from nur_async.core.settings import ANTENNAS, POWER, REGION, Settings, Shortfall


@pytest.fixture
def told():
    return []


@pytest.fixture
def settings(told):
    return Settings(told.append)


def test_wishes_are_kept_in_the_order_of_their_latest_asking(settings, told):
    for name, value in [(POWER, 20), (REGION, "eu"), (POWER, 21)]:
        settings.remember(name, value)
    assert list(settings.wishes.items()) == [(REGION, "eu"), (POWER, 21)]
    assert told == [POWER, REGION, POWER] and not settings.shortfalls


@pytest.mark.parametrize("name", [POWER, REGION, "antenna power", "power: profile: 2", ANTENNAS])
def test_only_a_refused_power_or_region_bars_the_radio(settings, told, name):
    settings.remember(name, 1, "less")
    assert settings.shortfalls == {name: Shortfall("less", refused=False)}
    assert (settings.bar, settings.in_force(name)) == (None, 1)
    settings.refused(name, "no")
    assert settings.shortfalls == {name: Shortfall("no", refused=True)}
    assert (settings.bar, settings.in_force(name)) == (None if name == ANTENNAS else name, None)
    settings.applied(name, "nearly")
    assert settings.shortfalls == {name: Shortfall("nearly", refused=False)}
    settings.applied(name, None)
    assert (settings.shortfalls, settings.in_force(name)) == ({}, 1)
    assert told == [name, None, None, None]


def test_forgetting_goes_back_to_what_was_given_at_creation(settings, told):
    settings.wish_from_creation(REGION, "fcc")
    assert settings.is_from_creation(REGION) and not settings.is_from_creation(POWER)
    settings.remember(REGION, "eu")
    settings.remember(POWER, 20, "less")
    assert not settings.is_from_creation(REGION)
    settings.forget(REGION, POWER, ANTENNAS)
    assert (settings.wishes, settings.shortfalls) == ({REGION: "fcc"}, {})
    assert told == [REGION, POWER, None]
