"""Opening and closing in any order, at any moment, and from the wrong event loop."""

import asyncio
import itertools
import logging
import threading

import pytest

from nur_async import ConnectError, ConnectionLost, NotReadyError, NurError, NurReader, open_reader
from nur_async.services import Fleet
from nur_async.sim import NurSimulator, serve_pty
from tests.support.cases import sampled
from tests.support.clock import now, take, until
from tests.support.rigs import enter


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


@pytest.mark.slow_after_first
async def test_close_at_any_point_of_open_leaves_it_closed(url, sim, link):
    reader, opened = open_reader(url), False
    for count in itertools.count(0, 3):
        opening = asyncio.create_task(reader.open())
        await turns(count + 1)
        opened = opening.done()
        await reader.close()
        (error,) = await asyncio.gather(opening, return_exceptions=True)
        assert opened or (isinstance(error, ConnectError) and "closed while" in str(error))
        assert not reader.connected
        with pytest.raises(ConnectionLost):
            await anext(reader.inventory_stream())
        if opened:
            break
        await until(lambda: link == "pty" or not sim.connected, within=2)
    async with reader:
        assert await reader.inventory()


@pytest.mark.parametrize(
    "order", list(itertools.product(["open", "close"], repeat=4)), ids="-".join
)
@pytest.mark.parametrize("apart", sampled([0, 1, 7], quick=[1]))
async def test_any_order_of_calls_ends_as_the_last_one_says(sim, order, apart, no_task_is_left):
    reader, calls = open_reader(sim.url), []
    for name in order:
        calls.append(asyncio.create_task(getattr(reader, name)()))
        await turns(apart)
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert all(isinstance(error, ConnectError | None) for error in errors)
    assert reader.connected == (order[-1] == "open")
    await reader.close()
    await until(lambda: not sim.connected, within=1)


async def test_a_reader_that_was_lost_for_good_can_be_opened_again(sim, place):
    reader = open_reader(place, reconnect=False)
    await reader.open()
    sim.disconnect()
    await until(lambda: not reader.connected)
    async with reader, reader.inventory_stream() as stream:
        assert await take(stream)


@pytest.mark.parametrize("error", [OSError(5, "gone"), ValueError("odd"), RuntimeError()])
async def test_whatever_a_transport_raises_is_a_failed_attempt(nur, module, error):
    endpoint, attempts = nur._link.address.endpoint, []
    connect = endpoint.connect

    async def failing(*arguments):
        attempts.append(now())
        if len(attempts) < 9:
            raise error
        await connect(*arguments)

    endpoint.connect = failing
    async with nur.inventory_stream():
        module.disconnect()
        await until(lambda: nur.stats.reconnects and module.streaming)
    waits = [later - earlier for earlier, later in itertools.pairwise(attempts)]
    assert 0.05 <= waits[0] <= 0.1 and 2.5 <= waits[-1] <= 5
    assert nur.stats.blind_seconds == pytest.approx(attempts[-1] - attempts[0], abs=0.1)


@pytest.mark.parametrize("step", ["released", "write"])
async def test_an_odd_error_later_in_an_attempt_does_not_end_reconnection(nur, module, step):
    endpoint, errors = nur._link.address.endpoint, [RuntimeError("odd")]
    connect, released = endpoint.connect, endpoint.released

    def fail(*_):
        raise errors.pop()

    async def connect_to_a_port_that_vanishes(protocol, timeout):
        await connect(protocol, timeout)
        if errors:
            protocol._transport.write = fail

    if step == "write":
        endpoint.connect = connect_to_a_port_that_vanishes
    else:
        endpoint.released = lambda: fail() if errors else released()
    async with nur.inventory_stream():
        module.disconnect()
        await until(lambda: nur.stats.reconnects and module.streaming and not errors, within=9)


async def test_a_restore_that_fails_is_repeated_before_the_radio_starts(nur, module):
    """Else a reader that has rebooted unheard would transmit at its default power."""
    await nur.set_power(20)
    link, refresh, errors = nur._link, nur._link.refresh, [NotReadyError("booting", 0x0D)]

    async def refresh_at_the_second_try():
        if errors:
            raise errors.pop()
        await refresh()

    link.refresh = refresh_at_the_second_try
    async with nur.inventory_stream():
        module._announce_boot = lambda: None
        module.reboot()
        await until(lambda: not errors and module.streaming)
        assert (module.power_dbm, nur.stats.reconnects) == (20, 0)


async def test_callers_fail_before_the_link_is_recovered(nur, module):
    """Else those at the back of the line would run on a reader that has lost its state."""
    module.hang()
    calls = [asyncio.ensure_future(nur.ping()) for _ in range(60)]
    await asyncio.sleep(0.1)
    module.reboot()
    module.resume()
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(error) for error in errors} == {ConnectionLost}


@pytest.mark.real_time
async def test_a_call_from_another_event_loop_fails_at_once(nur):
    async with nur.inventory_stream() as stream:
        events = nur.notifications()
        for call in (
            nur.ping,
            nur.open,
            nur.close,
            stream.stop,
            stream.aclose,
            lambda: anext(stream),
            lambda: anext(events),
            lambda: enter(nur.inventory_stream()),
        ):

            async def elsewhere(call=call):
                async with asyncio.timeout(2):
                    await call()

            with pytest.raises(NurError, match="another event loop"):
                await asyncio.to_thread(asyncio.run, elsewhere())
        assert await take(stream)


@pytest.mark.real_time
async def test_a_fleet_refuses_another_event_loop_too():
    async with Fleet({"door": "sim://"}) as fleet:
        changes = fleet.health_changes()
        for call in (lambda: anext(changes), fleet.pause, fleet.stop, fleet.__aexit__):

            async def elsewhere(call=call):
                async with asyncio.timeout(2):
                    await call()

            with pytest.raises(NurError, match="another event loop"):
                await asyncio.to_thread(asyncio.run, elsewhere())
        assert await take(fleet)


@pytest.fixture
def serial_reader():
    """A simulator on a pty, in a thread and an event loop of its own."""
    sim, found, loop = NurSimulator(3), [], asyncio.new_event_loop()
    ready, done = threading.Event(), asyncio.Event()

    async def serve():
        async with serve_pty(sim) as url:
            found.append(url)
            ready.set()
            await done.wait()

    thread = threading.Thread(target=loop.run_until_complete, args=(serve(),))
    thread.start()
    assert ready.wait(10)

    def radio_goes_off():
        waiting = until(lambda: not sim.transmitting, within=3)
        return asyncio.run_coroutine_threadsafe(waiting, loop).result(10) is None

    yield found[0], radio_goes_off
    loop.call_soon_threadsafe(done.set)
    thread.join(10)
    loop.close()


def test_the_radio_stops_when_the_loop_ends_and_a_later_loop_finds_it_closed(serial_reader, caplog):
    url, radio_goes_off = serial_reader
    reader, streams = NurReader(url), []

    async def leave_streaming():
        await reader.open()
        streams.append(await reader.inventory_stream().__aenter__())
        await take(streams[-1])

    async def call_and_close():
        with pytest.raises(ConnectionLost, match="its event loop ended"):
            await reader.ping()
        await streams[-1].aclose()
        await reader.close()

    for _ in range(2):
        asyncio.run(leave_streaming())
        assert radio_goes_off()
        asyncio.run(call_and_close())
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
