import _thread
import asyncio
import inspect
import pydoc
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import nur_async
from nur_async import Bank, ConnectError, ConnectionLost, InputChanged, StreamError, blocking
from nur_async.services import Arrived, Fleet, ReaderConfig
from nur_async.sim import NurSimulator, dial
from tests.support.rigs import SIMULATORS, served
from tests.support.waiting import eventually


def ctrl_c_when(condition):
    def press():
        eventually(condition)
        _thread.interrupt_main()

    threading.Thread(target=press).start()


@pytest.fixture
def plain(module):
    with blocking.NurReader(module.url) as reader:
        yield reader


@pytest.mark.parametrize("link", ["memory", "tcp"])
def test_each_family_is_read_and_written(family, link):
    sim = SIMULATORS[family](3)
    with blocking.run(served, sim, link) as url, blocking.open_reader(url) as reader:
        tag, *others = reader.inventory()
        reader.write(Bank.USER, 0, "CAFE", tag=tag)
        assert (len(others), reader.read(Bank.USER, 0, 1, tag=tag)) == (2, b"\xca\xfe")
        assert reader.connected and isinstance(reader, blocking.Reader)
        assert isinstance(reader, blocking.NurReader) == (family == "nur")
    assert not reader.connected


def test_namespaces_and_their_context_managers(plain):
    assert plain.setup.set(tx_level=3).tx_level == plain.setup.get().tx_level == 3
    with plain.rf.continuous_carrier(0) as nothing:
        assert nothing is None
    assert "setup" in dir(plain) and plain.setup is plain.setup
    with pytest.raises(AttributeError, match="setpu"):
        plain.setpu  # noqa: B018


def test_methods_that_only_return_an_awaitable_or_a_stream():
    with blocking.MetratecReader("sim://?tags=2", region="etsi") as reader:
        assert len(reader.tags.inventory(tag=nur_async.ANY_TAG)) == 2
        assert len(reader.continuous.inventory(tag=nur_async.ANY_TAG).take(5)) == 5


def test_errors_are_the_async_ones_in_plain_words():
    with pytest.raises(ConnectionLost, match="use `with`"):
        blocking.open_reader("sim://").ping()
    with pytest.raises(ValueError, match="timeout"):
        blocking.NurReader("sim://", timeout=-1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        reader = blocking.open_reader(f"tcp://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(ConnectError), reader:
            pass
    with pytest.raises(SystemExit):
        blocking.run(exec, "raise SystemExit")
    assert blocking.run(asyncio.sleep, 0, "the loop lives") == "the loop lives"


SOURCES = {
    "reads": lambda stream: stream,
    "batches": lambda stream: stream.batches(),
    "presence": lambda stream: blocking.Presence(stream),
}


@pytest.mark.parametrize("source", SOURCES)
def test_leaving_a_loop_stops_the_radio(plain, module, source):
    stream = plain.inventory_stream()
    for _ in SOURCES[source](stream):
        break
    eventually(lambda: not module.streaming)
    with pytest.raises(StreamError, match="use `with`"):
        list(stream)


def test_the_end_of_a_block_has_stopped_the_radio_and_discarded_the_rest(plain, module):
    with pytest.raises(KeyboardInterrupt), plain.inventory_stream() as stream:
        next(iter(stream))
        raise KeyboardInterrupt
    assert not module.streaming and list(stream) == []


@pytest.mark.parametrize("tags", [0, 50])
@pytest.mark.parametrize("source", SOURCES)
def test_ctrl_c_stops_the_radio_although_its_traceback_is_kept(source, tags):
    sim = NurSimulator(tags, interval=0.002)
    with blocking.open_reader(sim.url) as reader:
        stream = reader.inventory_stream()
        ctrl_c_when(lambda: sim.streaming)
        with pytest.raises(KeyboardInterrupt) as kept:
            for _ in SOURCES[source](stream):
                pass
        eventually(lambda: not sim.streaming)
        assert kept.tb and len(reader.inventory()) == tags


WAYS_TO_WAIT = {
    "comprehension": lambda reader: [read.epc for read in reader.inventory_stream()],
    "next": lambda reader: next(reader.inventory_stream()),
    "take": lambda reader: reader.inventory_stream().take(),
    "take batches": lambda reader: reader.inventory_stream().batches().take(),
    "take events": lambda reader: blocking.Presence(reader.inventory_stream()).take(),
    "next event": lambda reader: next(blocking.Presence(reader.inventory_stream())),
    "all events": lambda reader: [one for one in blocking.Presence(reader.inventory_stream())],  # noqa: C416
}


@pytest.mark.parametrize("way", WAYS_TO_WAIT)
@pytest.mark.slow_after_first
def test_a_notebooks_stop_button_stops_the_radio_however_the_cell_waits(way):
    sim = NurSimulator(0, interval=0.002)
    with blocking.open_reader(sim.url) as reader:
        ctrl_c_when(lambda: sim.streaming)
        with pytest.raises(KeyboardInterrupt) as kept:
            WAYS_TO_WAIT[way](reader)
        eventually(lambda: not sim.streaming)
        assert kept.tb


def test_an_iterator_goes_on_after_ctrl_c_inside_the_streams_block():
    sim = NurSimulator(0, interval=0.002)
    with blocking.open_reader(sim.url) as reader, reader.inventory_stream() as stream:
        reads = iter(stream)
        with pytest.raises(KeyboardInterrupt):
            ctrl_c_when(lambda: reads._iterator is not None)
            next(reads)
        blocking.run(sim.field.add, "CAFE")
        assert next(reads).epc == b"\xca\xfe"


def test_ctrl_c_cancels_a_call_and_waits_for_its_clean_up():
    steps = []

    async def slow():
        try:
            steps.append("began")
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.01)
            steps.append("cleaned up")

    ctrl_c_when(lambda: steps)
    with pytest.raises(KeyboardInterrupt):
        blocking.run(slow)
    assert steps == ["began", "cleaned up"]


def test_ctrl_c_while_opening_leaves_nothing_open(module):
    module.hang()
    ctrl_c_when(lambda: module.connected)
    with pytest.raises(KeyboardInterrupt), blocking.open_reader(module.url, connect_timeout=60):
        pass
    eventually(lambda: not module.connected)


def test_ctrl_c_during_take_loses_nothing():
    given = []

    async def numbers():
        for number in range(3):
            yield number
        given.append(True)
        await asyncio.Event().wait()

    items = blocking.run(numbers)
    ctrl_c_when(lambda: given)
    with pytest.raises(KeyboardInterrupt):
        items.take(10)
    assert items.take(3) == [0, 1, 2]


def test_no_read_is_lost_or_repeated_between_ways_of_taking(plain):
    with plain.inventory_stream() as stream:
        reads = [next(iter(stream)), *stream.take(3)]
        reads += next(stream.batches()).tags
        reads.append(next(stream))
        stream.stop()
        reads += stream
    assert len(set(map(id, reads))) == len(reads) == plain.stats.reads


def test_threads_share_a_reader_and_a_stream(plain):
    def command(_):
        return len(plain.inventory()), plain.get_power()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(command, range(12))) == {(3, 30)}
        before = plain.stats.reads
        with plain.inventory_stream() as stream:
            workers = [pool.submit(list, stream) for _ in range(3)]
            eventually(lambda: plain.stats.reads > before + 12)
            stream.stop()
            reads = [read for worker in workers for read in worker.result(10)]
    assert len(set(map(id, reads))) == len(reads) == plain.stats.reads - before


def test_what_a_waiting_take_has_got_is_not_taken_from_it():
    given, waits = asyncio.Queue(), []

    class Numbers:
        def __aiter__(self):
            return self

        async def __anext__(self):
            waits.append(True)
            return await given.get()

    items = blocking.run(Numbers)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(items.take, 2, timeout=10)
        blocking.run(given.put_nowait, 0)
        eventually(lambda: len(waits) == 2)
        try:
            assert items.take(1, timeout=0.01) == []
        finally:
            blocking.run(given.put_nowait, 1)
        assert waiting.result(20) == [0, 1]


def test_closing_a_reader_ends_another_threads_loop(plain):
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(list, plain.notifications(InputChanged))
        plain.close()
        assert waiting.result(10) == []


def test_take_ends_at_its_timeout_and_the_subscription_goes_on(plain, module):
    with plain.inventory_stream() as stream:
        assert stream.take(1, timeout=10)
    with plain.notifications(nur_async.Disconnected) as events:
        assert events.take(timeout=0.01) == []
        blocking.run(module.unplug)
        assert len(events.take(1, timeout=10)) == 1
        with pytest.raises(ValueError, match="count"):
            events.take(0)


def test_take_on_a_bare_stream_stops_the_radio(plain, module):
    stream = plain.inventory_stream()
    assert len(stream.take(4)) == 4
    eventually(lambda: not module.streaming)


def test_presence_over_a_fleet_of_blocking_readers(module):
    with blocking.Fleet({"door": blocking.open_reader(module.url)}) as fleet:
        presence = blocking.Presence(fleet, move_after=0.05)
        events = presence.take(3, timeout=10)
        assert [(type(event), event.reader) for event in events] == [(Arrived, "door")] * 3
        assert len(presence.present()) == 3 and fleet["door"].get_power() == 30


def test_a_replay_goes_on_where_it_was_left(module, tmp_path):
    capture = tmp_path / "door.jsonl"
    with blocking.open_reader(module.url, record=capture) as reader:
        recorded = [read.epc for read in reader.inventory_stream().take(9)]
    with blocking.Replay(capture) as whole, blocking.Replay(capture) as in_parts:
        reads = list(whole)
        assert [*in_parts.take(4), *in_parts] == reads
    assert [read.epc for read in reads[:9]] == recorded


def test_a_listener_hands_out_blocking_readers(module):
    with blocking.Listener("127.0.0.1", 0) as listener:
        blocking.run(dial, module, "127.0.0.1", listener.port)
        assert len(next(listener).inventory()) == 3


@pytest.mark.real_time
async def test_it_works_inside_a_running_loop_as_in_a_notebook():
    with blocking.open_reader("sim://?tags=2") as reader:
        assert len(reader.inventory_stream().take(5)) == 5


def test_a_call_from_the_loops_own_thread_is_refused_rather_than_stuck(plain):
    with pytest.raises(RuntimeError, match="event loop thread"):
        blocking.run(lambda: plain.ping())


def test_help_shows_the_documentation_without_async(plain):
    page = pydoc.render_doc(blocking, renderer=pydoc.plaintext)
    assert "class Presence" in page and inspect.getdoc(nur_async.NurReader.ping)[:30] in page
    assert "async with" not in page and "async def" not in page
    assert "words" in inspect.signature(plain.read).parameters
    assert "set_baud_rate" in pydoc.render_doc(plain.setup, renderer=pydoc.plaintext)


def test_run_says_how_to_call_it(plain):
    async def main():
        pass

    with pytest.raises(ValueError, match=r"write run\(main\), and not run\(main\(\)\)"):
        blocking.run(main())
    with pytest.raises(ValueError, match="function must be a function, not int"):
        blocking.run(3)
    with pytest.raises(RuntimeError, match="call it directly"):
        blocking.run(plain.ping)


def test_a_block_ends_although_its_generator_is_freed_on_the_loops_thread(plain, module):
    def reads():
        with plain.inventory_stream() as stream:
            yield from stream

    held = {"reads": reads()}
    next(held["reads"])
    blocking.run(held.clear)  # as the garbage collector may
    eventually(lambda: not module.streaming)


def test_a_blocking_reader_may_stand_inside_a_configuration():
    reader = blocking.open_reader("sim://")
    with blocking.Fleet({"door": ReaderConfig(reader, power_dbm=25)}) as fleet:
        assert next(fleet).reader == "door"
        assert fleet["door"] is reader and reader.get_power() == 25


def test_an_async_fleet_refuses_a_blocking_reader_at_once():
    with pytest.raises(ValueError, match=r"door: .*blocking\.Fleet"):
        Fleet({"door": blocking.open_reader("sim://")})


def test_a_readers_name_in_an_error_stays_as_it_is():
    with pytest.raises(ConnectionLost, match=r"^async with care is not .* use `with`$"):
        blocking.open_reader("sim://", name="async with care").ping()
