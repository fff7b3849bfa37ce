"""Whatever the bytes, a decoder gives a value or raises ProtocolError."""

import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nur_async import ProtocolError, Stats
from nur_async.drivers.metratec.wire import lines, profile, replies, rounds
from nur_async.drivers.nur.wire import broadcast, firmware, masking, setup
from nur_async.drivers.nur.wire.catalog import COMMANDS
from nur_async.drivers.nur.wire.describe import Describer
from nur_async.drivers.nur.wire.frame import Frame, Framer
from nur_async.drivers.nur.wire.notifications import Arrival, decode_batch, decode_event
from nur_async.drivers.nur.wire.status import status_error
from nur_async.services.plain import plain
from tests.drivers.nur.test_bytes import EXCHANGES, NOTIFICATIONS
from tests.support.more_bytes import MORE_EXCHANGES
from tests.support.udp import announcement, with_check

GOOD = [
    bytes.fromhex(text) for _, *bodies, _ in EXCHANGES + MORE_EXCHANGES for text in bodies if text
]
GOOD += [bytes.fromhex(text) for text, _ in NOTIFICATIONS]


@st.composite
def mutated(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(1, len(data)))
        data[at : at + draw(st.sampled_from([0, 1, 1, 200]))] = draw(st.binary(max_size=2))
    return bytes(data)


def survives(decode, *arguments):
    with contextlib.suppress(ProtocolError):
        json.dumps(plain(decode(*arguments)), allow_nan=False)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
@settings(max_examples=15)
@given(payload=st.binary(max_size=140), flags=st.sampled_from([0, 2]))
def test_every_command(command, payload, flags):
    survives(command.parse_request, payload)
    survives(command.parse_reply, Frame(flags, bytes([command.code, 0]) + payload))
    assert command.name in str(status_error(command.name, 5, payload, command.explain))


@pytest.mark.slow
@settings(max_examples=1500)
@given(mutated(GOOD) | st.binary(min_size=1, max_size=80), st.integers(0, 3))
def test_every_path_that_takes_a_whole_frame(body, flags):
    frame = Frame(flags, body)
    survives(decode_event, Arrival(frame))
    survives(decode_batch, Arrival(frame))
    survives(setup.parse_rejection, body[:4], body[1:])
    for direction in (None, "request", "reply"):
        assert plain(Describer().describe(frame, direction))["code"] == body[0]
    assert masking.mask_request(body)[0] == masking.mask_reply(body, None)[0] == body[0]


@given(mutated([announcement()[:-1]]) | st.binary(max_size=200))
def test_the_answer_to_a_udp_query(data):
    survives(broadcast.parse_announcement, data)
    survives(broadcast.parse_announcement, with_check(data))


@given(mutated([b"<FWINFO>MODULE=NURv2,NUR2-1W;TYPE=APP;VER=7.12-B;DATE=Mar  8 2024</FWINFO>"]))
def test_a_firmware_marker(data):
    assert all(info.modules and info.kind and info.version for info in firmware.markers_in(data))


@given(st.lists(st.binary(max_size=700) | st.just(b"A" * 600)))
def test_the_splitters_stay_bounded(chunks):
    framer, splitter = Framer(Stats()), lines.LineSplitter(Stats())
    for chunk in chunks:
        framer.feed(chunk)
        for text, _ in splitter.feed(chunk):
            assert max(map(len, text.split("\r"))) <= lines.MAX_LINE_BYTES
            splitter.verified(text)
        assert len(splitter._held) <= lines.MAX_LINE_BYTES


ANSWERS = [
    b"3034\r3034\r-49\r30340001\r30340001\r-50\r",
    b"3034\r3034\r-49\rACE0\rACE0\r-50\rARP 01\r",
    b"HBE 03\r3034\r-49\rOK!\r3035\r-60\rTOE\r",
    b"OK!\rPRO 1 OFF\rPWR 09\rRXG -2",
    b"DESKID_UHF     01000315",
    b"-12 7",
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    mutated(ANSWERS) | st.binary(max_size=40),
    st.builds(
        rounds.RecordFormat,
        st.sampled_from(["INV", "RDT", "WDT"]),
        st.booleans(),
        st.booleans(),
        data_only=st.just(False),
    ),
    st.integers(0, 3),
)
def test_the_metratec_parsers(data, record_format, found):
    text = data.decode("latin-1")
    for decode in (profile.parse_profile, replies.parse_revision, replies.unprompted_event):
        survives(decode, text)
    survives(replies.parse_reflection_dbm, text, 7)
    survives(replies.parse_number, "RQV", text)
    # The one-pass path may take a round only if the careful one agrees.
    reads, intact = rounds.decode_reads(text, found, 0, record_format)
    results, whole = rounds.decode_results(text, found, record_format)
    good = [(r.epc or b"", r.rssi, r.antenna) for r in results if not r.error]
    assert ([read[:3] for read in reads], intact) == (good, whole)
