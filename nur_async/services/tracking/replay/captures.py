"""A capture as the batches that its stream gave.

A recording reader notes each batch's watched time after its traffic, and those notes decide. For a
capture without them, the time is worked out from the traffic. So are the heartbeats of a stream
that asked for none, and those wait for the next note, which tells whether the reader had stalled.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from itertools import pairwise

from nur_async import _checks as check
from nur_async.core.capture import Entry, Report, read_capture
from nur_async.drivers.table import DRIVERS
from nur_async.events import InputChanged
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tracking.clock import RecordedBatch, recorded
from nur_async.services.tracking.events import LAST_TIME

_LONGEST_SILENCE = 60.0  # a running link is never quiet for longer, so the host's clock stepped
_LONGEST_ANSWER = 2.0  # a reader that takes longer was hanging
_SHORTEST_HEARTBEAT = 0.1
_UNNOTED_SILENCE = 0.9  # a live run with heartbeats would have noted one by then
_SLACK = 0.05  # a heartbeat that is left with less time than this stood for a stall
_MAX_WAITING = 1000
RECORDED_FAULT = "while it was recorded, "
"""What comes before the reader's own words on a fault."""


def capture_batches(
    path: str | os.PathLike[str],
    name: str | None,
    skip: Callable[[int, str], None],
    note: Callable[[str], None],
) -> Iterator[RecordedBatch]:
    """Yield the batches of a capture.

    `skip` gets each line that cannot be used, and `note` whatever may have cost the run its reads.
    """
    run: _Run | None = None
    has_looked = False
    for entry in read_capture(path, DRIVERS):
        if "unreadable" in entry:
            skip(entry["unreadable"], f"it {entry['problem']}")
            continue
        if run is None or run.header_line != entry["run"]:
            if run:
                yield from run.end()
            run = _Run(entry, name or entry["reader"], run.watched if run else 0.0)
        try:
            for problem in _problems_in(entry):
                note(problem)
            yield from run.take(entry)
        except ValueError as error:
            skip(entry["line_number"], str(error))
        has_looked |= run.has_looked
    if run:
        yield from run.end()
    if not has_looked:
        note(f"{RECORDED_FAULT}the reader ran no inventory")


def _problems_in(entry: Entry) -> list[str]:
    if "lost" in entry:
        return ["the reader was away for a part of the recording, so tags may have been missed"]
    if "skipped" in entry:
        return ["the disk was too slow for a part of the recording, so reads may be missing"]
    conditions = [entry["warning"]] if "warning" in entry else entry.get("conditions", [])
    if not isinstance(conditions, list):
        raise ValueError("its conditions are not a list")
    return [f"{RECORDED_FAULT}{text}" for text in conditions]


class _Run:
    """The entries from one header to the next."""

    def __init__(self, first: Entry, reader: str | None, watched: float) -> None:
        self.header_line, self._reader = first["run"], reader
        self.watched = self._stream_began = self._note = watched
        self._decoder = DRIVERS[first["family"]].capture.load()(reader)
        self._has_notes = self._has_heartbeats = self._has_streamed = self._has_reads = False
        self.has_looked = self._lacks_heartbeats = False
        self._synthetic: deque[RecordedBatch] = deque()
        self._watched_before_synthetic = watched
        self._unnoted: tuple[Batch, float] | None = None
        self._inputs: list[InputChanged] = []
        self._polled: list[RecordedBatch] = []
        # The traffic's own clock: seconds watched since the latest batch, and the latest traffic.
        self._since_batch = 0.0
        self._heard_at: float | None = None
        self._asked_at: float | None = None
        self._time = 0.0

    def take(self, entry: Entry) -> Iterator[RecordedBatch]:
        at = self._time = check.number("time", entry.get("time"), 0, LAST_TIME)
        if "watched" in entry:
            yield from self._noted(entry)
        elif "heartbeat_every" in entry:
            self._has_heartbeats = entry["heartbeat_every"] is not None
            self._since_batch = 0.0
        elif "lost" in entry:
            self._decoder.streaming = False
            self._heard_at = self._asked_at = None
        elif "input" in entry:  # a level that was read, as at a connect
            pin = check.whole("input", entry["input"], 0, 255)
            level = InputChanged(pin, entry.get("high") is True, received_at=at)
            self._inputs = [*self._inputs[-_MAX_WAITING:], level]
        elif "skipped" in entry:  # what the reader saw meanwhile is unknown
            self._heard_at = None
        elif entry.get("direction") == "out":
            if self._decoder.sent(entry) and self._asked_at is None:
                self._asked_at = at
        elif entry.keys().isdisjoint(("damaged_bytes", "conditions", "warning")):
            yield from self._received(self._decoder.received(entry, at), at)

    def end(self) -> Iterator[RecordedBatch]:
        yield from self._polled
        yield from self._without_note()
        yield from self._synthetic
        if self._inputs:
            yield self._make_batch(Batch([], reader=self._reader), self._time, is_heartbeat=True)

    def _received(self, found: Report | InputChanged | None, at: float) -> Iterator[RecordedBatch]:
        yield from self._without_note()
        self._count_time(at)
        self.has_looked |= isinstance(found, Report) or self._decoder.streaming
        if isinstance(found, InputChanged):
            self._inputs = [*self._inputs[-_MAX_WAITING:], found]
        if not isinstance(found, Report):
            yield from self._synthesize_heartbeat(at, is_report=False)
        elif found.streamed:
            self._has_streamed, self._unnoted = True, (found.batch, at)
            self._polled.clear()
        elif not self._has_streamed:
            yield from self._poll(found.batch, at)

    def _count_time(self, at: float) -> None:
        if self._heard_at is not None:
            hung = self._asked_at is not None and at - self._asked_at > _LONGEST_ANSWER
            if not hung and 0 < at - self._heard_at <= _LONGEST_SILENCE:
                self._since_batch += at - self._heard_at
        self._heard_at = at if self._decoder.streaming else None
        self._asked_at = None

    def _poll(self, batch: Batch, at: float) -> Iterator[RecordedBatch]:
        """Hold back a single inventory, which counts only if its run has no stream."""
        if self._polled:
            self._since_batch += min(max(at - self._polled[-1].at, 0), _LONGEST_SILENCE)
        self._polled.append(self._timed_by_traffic(batch, at))
        if len(self._polled) > _MAX_WAITING:
            yield self._polled.pop(0)

    def _without_note(self) -> Iterator[RecordedBatch]:
        """Yield a report that no note followed, unless notes show that the stream left it."""
        if self._unnoted:
            (batch, at), self._unnoted = self._unnoted, None
            if not self._has_notes and (batch.tags or self._has_reads):
                self._has_reads = True
                yield self._timed_by_traffic(batch, at)
            elif not batch.tags:
                yield from self._synthesize_heartbeat(at, is_report=True)

    def _synthesize_heartbeat(self, at: float, is_report: bool) -> Iterator[RecordedBatch]:
        """Add a heartbeat to a run that asked for none."""
        self._lacks_heartbeats |= self._has_notes and self._since_batch >= _UNNOTED_SILENCE
        is_wanted = self._lacks_heartbeats if self._has_notes else self._has_reads
        if is_wanted and not self._has_heartbeats and self._since_batch >= _SHORTEST_HEARTBEAT:
            if not self._synthetic:
                self._watched_before_synthetic = self.watched
            beat = self._timed_by_traffic(Batch([], reader=self._reader), at, is_heartbeat=True)
            beat.follows_silence = not is_report
            self._synthetic.append(beat)
            if not self._has_notes or len(self._synthetic) > _MAX_WAITING:
                self._watched_before_synthetic = self._synthetic[0].watched
                yield self._synthetic.popleft()

    def _confirm_heartbeats(self, note: float) -> Iterator[RecordedBatch]:
        """Yield the synthetic heartbeats, cutting the longest gaps so that they fit the note."""
        beats, self._synthetic = self._synthetic, deque()
        times = [self._watched_before_synthetic, *(beat.watched for beat in beats)]
        times.append(self.watched + self._since_batch)
        gaps = [later - earlier for earlier, later in pairwise(times)]
        stalled = max(times[-1] - note, 0.0)
        for index in sorted(range(len(gaps)), key=gaps.__getitem__, reverse=True):
            cut = min(gaps[index], stalled)
            gaps[index], stalled = gaps[index] - cut, stalled - cut
        later_inputs, self._inputs = self._inputs, []
        self.watched = watched = times[0]
        for beat, gap in zip(beats, gaps, strict=False):
            watched += gap
            self._inputs += beat.inputs
            if self.watched + _SLACK < watched < note - _SLACK:
                self.watched = watched
                confirmed = self._make_batch(beat, beat.at, is_heartbeat=True)
                confirmed.follows_silence = beat.follows_silence
                yield confirmed
        self._inputs += later_inputs

    def _noted(self, entry: Entry) -> Iterator[RecordedBatch]:
        watched = check.seconds("watched", entry["watched"], 0, LAST_TIME)
        at = check.number("at", entry.get("at"), 0, LAST_TIME)
        is_heartbeat = bool(entry.get("heartbeat"))
        if is_heartbeat:
            batch = Batch([], reader=self._reader)
        elif self._unnoted:
            report = self._unnoted[0]
            began = check.number("began", entry.get("began", at), 0, at)
            batch = report._replace(tags=[_timed(tag, began, at) for tag in report.tags])
        else:
            batch = self._decoder.unfinished(at)
        if self._stream_began + watched < self._note:
            self._stream_began = self.watched  # a new stream counts from 0
        if self._synthetic:
            yield from self._confirm_heartbeats(self._stream_began + watched)
        self._has_notes = self._has_reads = True
        self._has_heartbeats |= is_heartbeat
        self._unnoted, self._since_batch = None, 0.0
        self._note = self._stream_began + watched
        if is_heartbeat and self._note <= self.watched:  # format 1 has no other mark for it
            batch = batch._replace(interrupted=True)
        self.watched = max(self.watched, self._note)
        yield self._make_batch(batch, at, is_heartbeat)

    def _timed_by_traffic(
        self, batch: Batch, at: float, is_heartbeat: bool = False
    ) -> RecordedBatch:
        self.watched, self._since_batch = self.watched + self._since_batch, 0.0
        return self._make_batch(batch, at, is_heartbeat)

    def _make_batch(self, batch: Batch, at: float, is_heartbeat: bool) -> RecordedBatch:
        result = recorded(batch._replace(watched=self.watched), at, is_heartbeat=is_heartbeat)
        result.follows_silence = not self._has_notes
        result.inputs, self._inputs = self._inputs, []
        return result


def _timed(tag: TagRead, began: float, at: float) -> TagRead:
    """Return a read of the round that `began` then, and whose report came `at`."""
    seen_at = at if tag.timestamp_ms is None else min(began + tag.timestamp_ms * 0.001, at)
    return tag._replace(received_at=at, seen_at=seen_at)
