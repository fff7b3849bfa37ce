import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async import Stats
from nur_async.drivers.nur.wire import crc
from nur_async.drivers.nur.wire import frame as framing
from nur_async.drivers.nur.wire.frame import HEADER, Frame, Framer, encode_frame
from tests.support.rigs import frame

PING = bytes.fromhex("a5060000005c01004f4b2916")
frames = st.builds(Frame, st.integers(0, 0xFFFF), st.binary(min_size=1, max_size=60))


def false_header(length):
    return frame(bytes(length - 2))[:6]


def run(*chunks):
    framer = Framer(stats := Stats())
    return [found for chunk in chunks for found in framer.feed(chunk)], stats, framer


@given(frames)
def test_the_fast_header_equals_its_declaration(one):
    data = encode_frame(one.body, one.flags)
    header = HEADER.parse(data)
    assert (header.start, header.length, header.flags) == (0xA5, len(one.body) + 2, one.flags)
    assert data == frame(one.body, one.flags)
    assert run(data)[0] == [one]


@given(
    st.lists(
        frames.map(lambda f: frame(f.body, f.flags))
        | st.binary(max_size=12)
        | st.integers(3, 90).map(false_header)
    ),
    st.lists(st.integers(0, 500)),
)
def test_any_chunking_gives_the_same_frames_and_counts(parts, cuts):
    data, cuts = b"".join(parts), [0, *sorted(cuts), None]
    chunks = [data[start:end] for start, end in itertools.pairwise(cuts)]
    assert run(*chunks)[:2] == run(data)[:2]


@given(st.lists(st.tuples(st.binary(max_size=10), frames)))
def test_garbage_between_frames_costs_none(pairs):
    found, stats, framer = run(b"".join(junk + frame(f.body, f.flags) for junk, f in pairs))
    assert found + framer.abandon() == [f for _, f in pairs]
    assert stats.discarded_bytes == sum(len(junk) for junk, _ in pairs)


@pytest.mark.parametrize(
    ("damage", "crc_errors", "framing_errors"),
    [
        (PING[:5] + b"\0" + PING[6:], 0, 1),
        (PING[:-1] + b"\0", 1, 0),
        (false_header(2), 0, 1),
        (false_header(10), 1, 0),  # swallows the start of the good frame
    ],
)
def test_damage_is_counted_and_the_next_frame_kept(damage, crc_errors, framing_errors):
    found, stats, _ = run(damage + PING)
    assert found == [Frame(0, PING[6:-2])]
    assert (stats.crc_errors, stats.framing_errors) == (crc_errors, framing_errors)
    assert stats.discarded_bytes == len(damage)


def test_the_longest_frame_is_taken():
    assert len(run(frame(bytes(65_533)))[0]) == 1


def test_a_half_frame_gives_up_the_frames_inside_it():
    found, stats, framer = run(false_header(500), false_header(400), PING[:7])
    assert not found and not framer.hides_frame()
    assert not framer.feed(PING[7:]) and framer.hides_frame()
    assert len(framer.abandon()) == 1
    assert (framer.pending, stats.framing_errors) == (False, 2)


@pytest.mark.parametrize("unit", [false_header(8191), b"\xa5", PING])
@pytest.mark.parametrize("chunk", [1, 10**6])
def test_work_is_linear(unit, chunk, monkeypatch):
    def checked_bytes(size):
        work, real = [], framing._header_check
        monkeypatch.setattr(framing, "_header_check", lambda *a: work.append(1) or real(*a))
        data = unit * (size // len(unit))
        run(*(data[at : at + chunk] for at in range(0, len(data), chunk)))
        monkeypatch.undo()
        return len(work)

    assert 0 < checked_bytes(24_000) <= 24_000


@pytest.mark.parametrize("chunk", [1000, 10**6])
def test_long_false_starts_cost_no_more_than_short_ones(chunk, monkeypatch):
    summed, real = [], framing.crc_hqx
    for module in (framing, crc):
        monkeypatch.setattr(module, "crc_hqx", lambda d, c: summed.append(len(d)) or real(d, c))
    good = bytes(range(250)) * 60
    # Of so many false starts, one may well pass a 16-bit CRC. With this length none does.
    data = false_header(65_001) * 12_000 + frame(good) + bytes(66_000)
    found, stats, _ = run(*(data[at : at + chunk] for at in range(0, len(data), chunk)))
    assert (found, stats.crc_errors) == ([Frame(0, good)], 12_000)
    assert sum(summed) < 3 * len(data)


def test_a_repr_shows_no_payload():
    assert "dead" not in repr(Frame(0, bytes.fromhex("3301deadbeef"))).lower()
