import random
import tracemalloc

import pytest

from nur_async.services import PortalConfig, PortalTracker
from tests.support.site import Site

OUTSIDE, INSIDE = [0, 1], [2, 3]
ROUNDS = 130


@pytest.fixture(params=["forwards", "backwards", "sides swapped"])
def judge(request):
    """Return the one event of some rounds, and the direction that means "from OUTSIDE" in it."""

    def judge(rounds):
        sides = (INSIDE, OUTSIDE) if request.param == "sides swapped" else (OUTSIDE, INSIDE)
        site = Site(PortalTracker(PortalConfig(outside=sides[0], inside=sides[1])))
        events = []
        for levels in rounds[::-1] if request.param == "backwards" else rounds:
            events += site.once(a=levels)
        (crossed,) = events + site.tracker.finish()
        return crossed, "in" if request.param == "forwards" else "out"

    return judge


@pytest.mark.parametrize("reads", [1, 2, 3, 4])
def test_an_antenna_with_a_few_reads_does_not_make_a_still_tag_cross(judge, reads):
    rounds = [{0: -60, 2: -60} for _ in range(ROUNDS)]
    for levels in rounds[:reads]:
        levels[1] = -72
    crossed, _ = judge(rounds)
    assert crossed.direction == "unknown" and crossed.confidence < 0.15


@pytest.mark.parametrize("reads", [1, 2, 3, 4])
def test_an_antenna_with_a_few_reads_does_not_hide_a_crossing(judge, reads):
    rounds = [{0: -60} for _ in range(65)] + [{0: -60, 2: -60} for _ in range(50)]
    rounds += [{2: -60} for _ in range(15)]
    without, direction = judge(rounds)
    for levels in rounds[-reads:]:
        levels[1] = -72
    crossed, _ = judge(rounds)
    assert crossed.direction == direction
    assert crossed.confidence == pytest.approx(without.confidence, abs=0.04)


def approach(outside_from, outside_to, inside_from, inside_to):
    """Return 8 s of rounds in which both sides hear the tag, and each RSSI changes evenly."""
    return [
        {
            0: round(outside_from + (outside_to - outside_from) * step / 63),
            2: round(inside_from + (inside_to - inside_from) * step / 63),
        }
        for step in range(64)
    ]


@pytest.mark.parametrize("lead", [4, 5, 6])
def test_a_tag_does_not_cross_unless_the_lead_changes_sides(judge, lead):
    crossed, _ = judge(approach(-56, -67, -56 + lead, -45 + lead))
    assert (crossed.direction, crossed.confidence) == ("unknown", 0)


@pytest.mark.parametrize("gain", [-3, 0, 3])
def test_the_same_change_is_a_crossing_if_the_lead_does_change(judge, gain):
    crossed, direction = judge(approach(-50, -61, -61 + gain, -50 + gain))
    assert crossed.direction == direction and crossed.confidence > 0.6


def test_the_scatter_of_faint_antennas_is_no_sign_of_movement(judge):
    rounds = []
    for step in range(ROUNDS):
        scatter = 5 if step % 2 else -5
        levels = {0: -55, 1: -68 + scatter, 2: -55, 3: -68 + scatter}
        unheard = OUTSIDE if step >= ROUNDS - 12 else INSIDE if step < 12 else []
        rounds.append({port: rssi for port, rssi in levels.items() if port not in unheard})
    crossed, _ = judge(rounds)
    assert crossed.direction == "unknown" and crossed.confidence < 0.4


def test_a_side_that_hears_the_tag_only_faintly_and_seldom_still_counts(judge):
    faint = [{0: -66}, {}, {}, {}] * 3 + [{}] * 10
    crossed, direction = judge(faint + [{2: -45}] * 24)
    assert crossed.direction == direction


def test_one_late_read_does_not_undo_a_crossing(judge):
    rounds = [{0: -55}] * 8 + [{0: -55, 2: -55}] * 16 + [{2: -55}] * 8
    crossed, direction = judge(rounds + [{}] * 20 + [{2: -70}])
    assert crossed.direction == direction


@pytest.mark.parametrize("behind", [1, 2, 3])
def test_a_side_that_is_always_a_little_behind_has_not_led(judge, behind):
    crossed, _ = judge(approach(-56, -67, -56 + behind, -45 + behind))
    assert (crossed.direction, crossed.confidence) == ("unknown", 0)


@pytest.mark.parametrize("seconds", [(2, 3, 6), (2, 6, 3), (2, 6, 7)])
def test_a_tag_that_both_sides_hear_and_that_turns_back_has_no_direction(judge, seconds):
    here, there = {0: -50, 2: -64}, {0: -64, 2: -50}
    parts = zip((here, there, here), seconds, strict=True)
    crossed, _ = judge([levels for levels, length in parts for _ in range(8 * length)])
    assert (crossed.direction, crossed.confidence) == ("unknown", 0)


def test_a_visit_takes_the_same_memory_however_long_it_is():
    site, rng = Site(PortalTracker(PortalConfig(outside=OUTSIDE, inside=INSIDE))), random.Random(1)

    def memory_after(rounds):
        for _ in range(rounds):
            assert not site.once(a={port: rng.randint(-62, -58) for port in range(4)})
        only_rule = tracemalloc.Filter(True, "*direction.py")
        not_test = tracemalloc.Filter(False, __file__)
        traces = tracemalloc.take_snapshot().filter_traces([only_rule, not_test]).traces
        return sum(trace.size for trace in traces)

    tracemalloc.start()
    try:
        short, long = memory_after(100), memory_after(1000)
    finally:
        tracemalloc.stop()
    assert short > 0 and long < short + 4000  # Python keeps up to 100 freed floats
