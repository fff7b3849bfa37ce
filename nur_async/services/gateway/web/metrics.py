"""`/metrics`, in Prometheus' text format. docs/gateway-http.md lists the names."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from nur_async.services.fleet import Health
from nur_async.services.gateway.activity import EVENT_KINDS
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.problems import Diagnosis
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.spool import Spool

T = TypeVar("T")
Table = dict[str, tuple[str, Callable[[T], float | None]]]
"""Each name's help and value. A name that ends in `_total` is a counter, and any other a gauge."""

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_READER: Table[Health] = {
    "up": ("Whether the reader is connected and set up.", lambda h: h.connected),
    "paused": ("Whether its radio is paused on request.", lambda h: h.paused),
    "behind_seconds": ("How long its reads wait to be handled.", lambda h: h.behind_seconds),
    "last_read_timestamp_seconds": ("When it last read a tag.", lambda h: h.last_read_at),
    "blind_seconds_total": ("Time in which it could not watch.", lambda h: h.stats.blind_seconds),
    "reconnects_total": ("Recoveries from a lost link or a reboot.", lambda h: h.stats.reconnects),
    "timeouts_total": ("Commands without an answer in time.", lambda h: h.stats.timeouts),
    "frames_total": ("Intact frames received.", lambda h: h.stats.frames),
    "discarded_bytes_total": ("Bytes that were in no frame.", lambda h: h.stats.discarded_bytes),
    "missed_notifications_total": ("Gaps in its sequence numbers.", lambda h: h.stats.missed),
    "lost_rounds_total": ("Inventory rounds that were lost.", lambda h: h.stats.lost_rounds),
    "dropped_reads_total": ("Reads lost to a full buffer.", lambda h: h.stats.drops),
}
_DESTINATION: Table[Destination] = {
    "up": ("0 while the latest attempt to reach it has failed.", lambda d: d.error is None),
    "backlog_events": ("Events that it has not acknowledged.", lambda d: d.pending),
    "oldest_event_age_seconds": ("How long the oldest has waited.", lambda d: d.outbox.oldest_age),
    "delivered_events_total": ("Events that it acknowledged.", lambda d: d.published),
    "dropped_events_total": ("Events given up for lack of room.", lambda d: d.dropped),
    "refused_events_total": ("Events that it refused for good.", lambda d: d.refused),
}
_SPOOL: Table[Spool] = {
    "up": ("Whether the spool can be written and read.", lambda s: s.error is None),
    "used_bytes": ("The part of the spool's file that is in use.", lambda s: s.used_bytes),
    "limit_bytes": ("The size at which the oldest events are dropped.", lambda s: s.limit_bytes),
    "set_aside_events": ("Refused events that can be sent again.", lambda s: s.set_aside),
}


class Metrics(Collector):
    """Reads the counters when asked, so that the readers' path pays nothing for them."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        report, health = self._report, self._report.fleet.health()
        yield self._reads()
        yield from _families("reader", _READER, health)
        yield _damage(health)
        yield from _diagnosis(report.monitor.check())
        present, history = len(report.pipeline.presence), report.queue.history
        yield GaugeMetricFamily("nur_tags_present", "Tags that are present.", present)
        yield GaugeMetricFamily("nur_history_events", "Events in the history.", history.events)
        yield GaugeMetricFamily("nur_history_bytes", "The size of the history.", history.size)
        events = CounterMetricFamily("nur_events_total", "Events by kind.", labels=["event"])
        for kind in EVENT_KINDS:
            events.add_metric([kind], report.activity.event_counts[kind])
        yield events
        yield from _families("destination", _DESTINATION, report.destinations)
        if report.spool:
            for name, (text, value) in _SPOOL.items():
                yield GaugeMetricFamily(f"nur_spool_{name}", text, value(report.spool))

    def _reads(self) -> Metric:
        family = CounterMetricFamily("nur_reads_total", "Tag reads.", labels=["reader", "antenna"])
        for (reader, antenna), count in self._report.activity.reads.items():
            family.add_metric([reader, "" if antenna is None else str(antenna)], count)
        return family


def _families(subject: str, table: Table[T], items: Mapping[str, T]) -> Iterator[Metric]:
    for name, (text, value_of) in table.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"nur_{subject}_{name}", text, labels=[subject])
        for label, item in items.items():
            if (value := value_of(item)) is not None:
                family.add_metric([label], value)
        yield family


def _diagnosis(diagnosis: Diagnosis) -> Iterator[Metric]:
    status = GaugeMetricFamily("nur_status", "1 for the status of /healthz.", labels=["status"])
    for word in ("ok", "degraded", "failing"):
        status.add_metric([word], word == diagnosis.status)
    yield status
    yield GaugeMetricFamily(
        "nur_status_since_timestamp_seconds", "When the status last changed.", diagnosis.since
    )
    # Several unmet settings have the same labels, so the oldest stands for them.
    oldest: dict[tuple[str, ...], float] = {}
    for part, name, kind, _, since, antenna in diagnosis.problems:
        assert since is not None
        labels = part, name, kind, "" if antenna is None else str(antenna)
        oldest[labels] = min(since, oldest.get(labels, since))
    problems = GaugeMetricFamily(
        "nur_problem_since_timestamp_seconds",
        "When each problem that holds now began.",
        labels=["part", "name", "kind", "antenna"],
    )
    for key, began in oldest.items():
        problems.add_metric(key, began)
    if oldest:
        yield problems


def _damage(readers: Mapping[str, Health]) -> Metric:
    family = CounterMetricFamily(
        "nur_reader_damaged_frames_total", "Frames that were damaged.", labels=["reader", "kind"]
    )
    for name, health in readers.items():
        family.add_metric([name, "crc"], health.stats.crc_errors)
        family.add_metric([name, "framing"], health.stats.framing_errors)
        family.add_metric([name, "malformed"], health.stats.malformed)
    return family
