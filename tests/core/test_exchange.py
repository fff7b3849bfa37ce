"""The matching of replies to requests, over a protocol whose requests are plain words."""

import asyncio
import logging

import pytest

from nur_async import CommandTimeout, ConnectionLost, Stats
from nur_async.core.exchange import Exchanger, Rebooted, Traits
from tests.support.clock import now

TRAITS = {
    "get": Traits("get", "get", 3, repeatable=True),
    "scan": Traits("scan", "scan", 12, repeatable=True),
    "kill": Traits("kill", "kill", 3, repeatable=False),
    "tune": Traits("tune", "tune", 24, repeatable=False),
    **{name: Traits(name, name, 3, repeatable=True) for name in ("ping", "mode", "info")},
}


class Wire(asyncio.Transport):
    def __init__(self, protocol):
        self.protocol, self.began = protocol, now()
        self.sent, self.unsent, self.closing, self.aborted = [], 0, False, False

    def write(self, data):
        self.sent.append((round(now() - self.began, 3), data))

    def is_closing(self):
        return self.closing

    def get_write_buffer_size(self):
        return self.unsent

    def close(self):
        self.closing = True

    def abort(self):
        self.aborted = self.closing = True
        asyncio.get_running_loop().call_soon(self.protocol.connection_lost, None)


class Words(Exchanger):
    def __init__(self, timeout=3, recorder=None):
        self.stats, self.failures = Stats(), []
        super().__init__(self.stats, timeout, recorder, self.failures.append)
        self.wire = Wire(self)
        self.connection_made(self.wire)

    def _traits(self, request):
        return TRAITS[request]

    def transmit(self, request):
        self.write(request)

    def _barriers(self):
        return ("ping", "mode", "info")

    def _asks_for_resend(self, reply):
        return reply == "again"

    def at(self, seconds, callback, *arguments):
        asyncio.get_running_loop().call_at(self.wire.began + seconds, callback, *arguments)

    def replies(self, *script):
        for seconds, kind, *text in script:
            self.at(seconds, self._answer, kind, text[0] if text else kind)

    async def cancelled(self, request, after):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(self.exchange(request), after)

    @property
    def elapsed(self):
        return round(now() - self.wire.began, 3)


@pytest.fixture
async def words():
    return Words()


@pytest.mark.parametrize(
    ("timeout", "asked", "sent", "elapsed"),
    [
        (3, "get", [(0, "get"), (3, "get")], 6),
        (1, "get", [(0, "get"), (1, "get")], 2),
        (3, "kill", [(0, "kill")], 3),
        (1, "tune", [(0, "tune")], 8),
    ],
)
async def test_only_a_safe_request_is_tried_again(timeout, asked, sent, elapsed):
    words = Words(timeout)
    with pytest.raises(CommandTimeout, match=f"^{asked}: no reply within") as caught:
        await words.exchange(asked)
    assert (words.wire.sent, words.elapsed) == (sent, elapsed)
    assert (words.stats.timeouts, words.stats.retries) == (len(sent), len(sent) - 1)
    is_unknown = f"the outcome of {asked} is unknown" in str(caught.value)
    assert caught.value.outcome_unknown is is_unknown is (asked != "get")


async def test_a_slow_request_is_repeated_only_once_the_reader_has_answered_a_barrier(words):
    words.replies((13, "ping"), (14, "scan"))
    assert await words.exchange("scan") == "scan"
    assert words.wire.sent == [(0, "scan"), (12, "ping"), (13, "scan")]


@pytest.mark.parametrize("last", ["done", "again"])
async def test_a_request_is_resent_twice_if_the_reader_asks(words, last):
    words.replies((1, "kill", "again"), (2, "kill", "again"), (3, "kill", last))
    assert await words.exchange("kill") == last
    assert (len(words.wire.sent), words.stats.retries) == (3, 2)


async def test_a_barrier_waits_for_as_long_as_a_cancelled_command_may_run(words):
    await words.cancelled("tune", after=1)
    words.replies((26, "tune"), (26.5, "ping"), (27, "get"))
    assert await words.exchange("get") == "get"
    assert words.wire.sent == [(0, "tune"), (1.5, "ping"), (26.5, "get")]
    assert (words.stats.timeouts, words.stats.late_replies) == (0, 1)


@pytest.mark.parametrize("insist", [False, True])
async def test_a_reply_within_the_grace_spares_the_barrier(words, insist):
    await words.cancelled("get", after=1)
    words.replies((1.2, "get", "old"), (2, "get", "new"))
    assert await words.exchange("get", insist=insist) == "new"
    assert words.wire.sent == [(0, "get"), (1.2, "get")]


async def test_the_grace_ends_with_the_latest_requests_own_deadline(words):
    await words.cancelled("get", after=3.5)
    await words.cancelled("mode", after=0.1)
    await asyncio.sleep(2.2)
    await words.cancelled("mode", after=1)
    assert words.wire.sent == [(0, "get"), (3, "get"), (6, "ping")]


async def test_a_stop_needs_no_barrier(words):
    await words.cancelled("kill", after=1)
    words.replies((2, "get"), (3, "mode"))
    assert await words.exchange("get", insist=True) == "get"
    await words.exchange("mode")  # that reply has settled the earlier request too
    assert words.wire.sent == [(0, "kill"), (1.5, "get"), (2, "mode")]


async def test_two_barriers_of_kinds_that_are_not_owed_and_then_the_link_is_dropped(words):
    with pytest.raises(CommandTimeout):
        await words.exchange("kill")
    with pytest.raises(CommandTimeout, match=r"^kill: not sent") as caught:
        await words.exchange("kill")
    assert not caught.value.outcome_unknown and not words.wire.aborted
    with pytest.raises(ConnectionLost, match=r"^the reader has stopped answering$"):
        await words.exchange("get")
    assert words.wire.sent == [(0, "kill"), (3, "ping"), (6, "mode"), (9, "info")]


async def test_distrust_costs_one_barrier(words):
    words.distrust()
    words.replies((1, "ping"), (2, "get"), (3, "get"))
    await words.exchange("get")
    await words.exchange("get")
    assert words.wire.sent == [(0, "ping"), (1, "get"), (2, "get")]


async def test_a_reply_settles_its_own_request_and_those_before_it(words):
    for request in ("get", "mode", "info"):
        assert await words.probe(request, 0.1) is None
    assert [words._oldest(kind) for kind in (None, "mode", "kill")] == ["get", "mode", None]
    words._answer("kill", "stray")
    words._answer("mode", "late")
    assert (words._oldest(None), words.stats.late_replies) == ("info", 2)
    words.replies((1, None, "for info"), (2, None, "for ping"))
    assert await words.probe("ping", 5) == "for ping"


async def test_the_first_of_two_replies_to_a_repeated_request_is_kept(words):
    words.at(4, lambda: [words._answer("get", reply) for reply in ("first", "second")])
    assert (await words.exchange("get"), words.stats.late_replies) == ("first", 1)


@pytest.mark.parametrize(("heard_at", "error"), [(0, ConnectionLost), (1, CommandTimeout)])
async def test_two_unanswered_requests_and_a_long_silence_drop_the_link(words, heard_at, error):
    words.silence_limit, words.last_heard = 6, now() + heard_at
    with pytest.raises(error, match=r"silent for 6 s|no reply"):
        await words.exchange("get")


async def test_one_slow_command_alone_is_no_silence(words):
    words.silence_limit = 6
    with pytest.raises(CommandTimeout):
        await words.exchange("tune")


@pytest.mark.parametrize(("on_the_line", "elapsed"), [(2, 5), (100, 63)])
async def test_a_long_frame_puts_the_deadline_off_within_a_bound(words, on_the_line, elapsed):
    words._line_time = 7
    words.at(1, setattr, words, "_line_time", 7 + on_the_line)
    with pytest.raises(CommandTimeout):
        await words.exchange("kill")
    assert words.elapsed == elapsed


@pytest.mark.parametrize(("kind", "sent"), [(Rebooted, "get"), (ConnectionLost, "ping")])
async def test_an_interruption_fails_every_request_until_it_is_revived(words, kind, sent):
    error = kind("why")
    words.at(1, words.interrupt, error)
    calls = [words.exchange(request) for request in ("kill", "kill")]
    first, second = await asyncio.gather(*calls, return_exceptions=True)
    assert first.outcome_unknown and not second.outcome_unknown and str(second) == "why"
    words.interrupt(ConnectionLost("another"))
    assert (words.failures, words.failure, words.elapsed) == ([error], error, 1)
    words.revive()
    await words.cancelled("get", after=1)
    assert [request for _, request in words.wire.sent] == ["kill", sent]


async def test_a_failure_ends_the_wait_for_a_straggler(words):
    await words.cancelled("get", after=1)
    words.at(1.1, words.interrupt, ConnectionLost("why"))
    with pytest.raises(ConnectionLost):
        await words.exchange("get")
    assert words.elapsed == 1.1


@pytest.mark.parametrize(
    ("cause", "words_for_it"), [(None, "the reader hung up"), ("odd", "the link dropped (odd)")]
)
async def test_a_lost_connection_cannot_be_revived(words, cause, words_for_it):
    words.connection_lost(cause and OSError(cause))
    words.revive()
    words.write("get")
    assert (str(words.failure), words.wire.sent) == (words_for_it, [])


@pytest.mark.parametrize(("unsent", "aborted"), [(65_536, False), (65_537, True)])
async def test_unsent_bytes_are_bounded(words, unsent, aborted):
    words.wire.unsent = unsent
    words.write("get")
    words.write("get")
    assert (words.wire.aborted, len(words.wire.sent)) == (aborted, 1 if aborted else 2)


@pytest.mark.parametrize(
    ("gone_at", "abort_works", "elapsed"), [(0.1, True, 0.1), (9, True, 0.25), (9, False, 0.5)]
)
async def test_close_flushes_for_a_moment_and_then_cuts(words, gone_at, abort_works, elapsed):
    words.at(gone_at, words.connection_lost, None)
    if not abort_works:
        words.wire.abort = lambda: None
    await words.close()
    assert (words.elapsed, words.wire.aborted) == (elapsed, elapsed == 0.25)


async def test_traffic_goes_to_the_log_and_the_recorder(words, caplog):
    class Recorder(list):
        def write(self, **entry):
            self.append(entry)

    recorder = Recorder(["header"])
    recorded = Words(recorder=recorder)
    assert recorded._tracing and not words._tracing
    with caplog.at_level(logging.DEBUG, "nur_async.traffic"):
        assert words._tracing
        recorded._trace("out", frame="A5")
    assert recorder[1:] == [{"direction": "out", "frame": "A5"}]
    assert caplog.messages == ["out {'frame': 'A5'}"]


async def test_a_reply_that_comes_with_a_failure_is_still_delivered(words):
    words.at(1, lambda: (words._answer("get", "got"), words.interrupt(ConnectionLost("why"))))
    assert await words.exchange("get") == "got"


@pytest.mark.parametrize(("asked", "script"), [("scan", []), ("kill", [(1, "kill", "again")])])
async def test_a_repeat_that_cannot_get_in_step_is_named(words, asked, script):
    words.replies(*script)
    words.at(0.5, words.distrust)
    with pytest.raises(CommandTimeout, match=f"^{asked}: not sent"):
        await words.exchange(asked)
    assert [request for _, request in words.wire.sent] == [asked, "ping", "mode"]


async def test_a_knock_on_a_failing_link_raises(words):
    words.at(1, words.interrupt, ConnectionLost("why"))
    with pytest.raises(ConnectionLost):
        await words.probe("ping", 5)
