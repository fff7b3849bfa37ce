"""The NUR protocol, bytes in and values out."""

import asyncio

import pytest

from nur_async import CommandTimeout, ConnectionLost, Stats
from nur_async.drivers.nur.barcode import BarcodeWatch
from nur_async.drivers.nur.protocol import NurProtocol
from nur_async.drivers.nur.wire import setup, system
from tests.core.test_state import new_machine
from tests.support.rigs import frame

ACK = frame("02")
TITLE = system.GET_TITLE


class Peer(asyncio.Transport):
    def __init__(self):
        self.written, self.notified, self.stats, self.unsent = [], [], Stats(), 0
        self.protocol = NurProtocol(
            self.stats,
            3.0,
            None,
            lambda error: None,
            on_notification=lambda f, at, now: self.notified.append(f.body.hex()),
            scheduler=new_machine().scheduler,
            barcode=BarcodeWatch(),
        )
        self.protocol.connection_made(self)

    def write(self, data):
        self.written.append(data)

    def is_closing(self):
        return False

    def get_write_buffer_size(self):
        return self.unsent

    def abort(self):
        self.protocol.connection_lost(None)

    async def ask(self, request):
        task = asyncio.create_task(self.protocol.exchange(request))
        await asyncio.sleep(0.001)
        return task

    async def say(self, body, flags=0):
        self.protocol.data_received(frame(body, flags))
        await asyncio.sleep(0.001)

    @property
    def codes(self):
        return [data[6] for data in self.written]


@pytest.fixture
async def peer(no_task_is_left):
    return Peer()


async def test_one_command_is_in_flight_and_callers_keep_their_order(peer):
    tasks = [await peer.ask(TITLE()) for _ in range(3)]
    for number in range(3):
        assert len(peer.written) == number + 1
        await peer.say(f"1800 0{number}")
    assert [task.result().payload for task in tasks] == [b"\0", b"\1", b"\2"]


async def test_another_echo_is_ignored_and_echo_zero_answers(peer):
    task = await peer.ask(TITLE())
    await peer.say("0400 41")
    await peer.say("18")  # no status
    await peer.say("1800", flags=1)
    assert not task.done()
    await peer.say("0001")
    assert task.result().status == 1


async def test_a_setup_reply_with_other_flags_is_stale(peer):
    task = await peer.ask(setup.GET_SETUP(flags=4))
    await peer.say("2200 10000000 01")
    await peer.say("2200 04000000 07")
    assert task.result().payload[-1] == 7


async def test_unrelated_frames_do_not_extend_a_deadline(peer):
    task = await peer.ask(system.RESTART())
    for _ in range(31):
        await peer.say("9f00", flags=1)
        await peer.say("0100")
        await asyncio.sleep(0.1)
    assert isinstance(task.exception(), CommandTimeout) and peer.codes == [0x14]


async def test_both_replies_to_a_retried_command_stay_with_it(peer):
    first = await peer.ask(TITLE())
    await asyncio.sleep(3.1)
    second = await peer.ask(TITLE())
    await peer.say("1800 aa")
    await asyncio.sleep(1)
    assert peer.codes == [0x18, 0x18, 0x01]  # a barrier, since one reply is still owed
    for body in ("1800 aa", "0100", "1800 bb"):
        await peer.say(body)
    assert (first.result().payload, second.result().payload) == (b"\xaa", b"\xbb")


async def test_a_barrier_is_never_of_the_kind_that_is_owed(peer):
    (await peer.ask(peer.protocol.ping)).cancel()
    task = await peer.ask(TITLE())
    await asyncio.sleep(1)
    assert peer.codes == [0x01, 0x04]
    with pytest.raises(CommandTimeout, match="not sent"):
        await task
    with pytest.raises(ConnectionLost, match="stopped answering"):
        await peer.protocol.exchange(TITLE())
    assert 0x18 not in peer.codes


async def test_status_0x11_resends_even_an_unsafe_command_but_not_for_ever(peer):
    task = await peer.ask(system.RESTART())
    for _ in range(3):
        await peer.say("1411")
    assert (task.result().status, peer.codes) == (0x11, [0x14] * 3)


async def test_acknowledgements_and_resends(peer):
    for body, flags in [
        ("9f00aa", 0x1005),
        ("9f00aa", 0x1005),
        ("9f00bb", 0x1005),
        ("9f00bb", 0x4005),
    ]:
        await peer.say(body, flags)
    await peer.say("9f00cc", 1)
    await peer.say("9f00cc", 1)
    assert peer.notified == ["9f00aa", "9f00bb", "9f00bb", "9f00cc", "9f00cc"]
    assert (peer.written, peer.stats.duplicates, peer.stats.missed) == ([ACK] * 4, 1, 2)


async def test_a_reply_may_ask_for_an_acknowledgement(peer):
    task = await peer.ask(TITLE())
    await peer.say("1800", 0x0004)
    assert task.done() and peer.written[-1] == ACK


async def test_a_reply_behind_a_false_header_arrives_within_its_timeout(peer):
    task = await peer.ask(TITLE())
    peer.protocol.data_received(frame(bytes(4000))[:6])
    await peer.say("1800 aa")
    assert (await task).payload == b"\xaa" and peer.stats.timeouts == 0


@pytest.mark.parametrize(("pause", "kept"), [(3, ["9f00aa"]), (5.5, [])])
async def test_a_half_frame_waits_five_seconds(peer, pause, kept):
    data = frame("9f00aa", 1)
    peer.protocol.data_received(data[:8])
    await asyncio.sleep(pause)
    peer.protocol.data_received(data[8:])
    assert (peer.notified, peer.stats.framing_errors) == (kept, 1 - len(kept))


async def test_a_peer_that_stops_reading_cannot_grow_the_send_buffer(peer):
    peer.unsent = 65_537
    with pytest.raises(ConnectionLost, match="stopped taking"):
        await peer.protocol.exchange(TITLE())
