"""Tag tracking and EPC enumeration: the continuous operations whose next start differs."""

import contextlib

from nur_async.core.options import InventoryOptions
from nur_async.core.radio import STREAM
from nur_async.drivers.nur.commands.antennas import Antenna, named, only, read_names
from nur_async.drivers.nur.jobs import EventJob
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.plan import InventoryPlan
from nur_async.drivers.nur.wire import inventory, notifications, tracing
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.notifications import (
    Arrival,
    EpcEnumerated,
    TrackingReport,
    TrackingScan,
    decode_event,
)
from nur_async.errors import CommandError, ProtocolError

_SCAN_BYTES = 5


class TrackingJob(EventJob[TrackingReport]):
    """The reader stops after each sweep, and is then told to do the same again."""

    def __init__(self, link: NurLink, sweep: Fields, options: InventoryOptions) -> None:
        plan = InventoryPlan(link, options)
        stop = inventory.STOP_TRACKING()
        super().__init__(link, lambda: plan.tracking_request(sweep), stop, notifications.TRACKING)

    async def start(self) -> None:
        if self._link.radio.will_undo(STREAM):
            with contextlib.suppress(CommandError):  # a reader that has restarted refuses it
                await self._run_until_undone(inventory.TRACK_AGAIN())
                return
        await self._link.send(inventory.CLEAR_BUFFER())
        await super().start()

    def receive(self, report: Arrival) -> bool:
        if len(report.frame.payload) == _SCAN_BYTES:
            if self._link.events.wanted(TrackingScan):
                self._link.events.publish(decode_event(report))
            return False
        with contextlib.suppress(ProtocolError):
            event = decode_event(report)
            if isinstance(event, TrackingReport):
                self._link.stats.reads += len(event.tags)
        return super().receive(report)


class EnumerationJob(EventJob[EpcEnumerated]):
    """After a pause or a reconnect, the counter goes on from the writes that were reported."""

    def __init__(self, link: NurLink, fields: Fields, antenna: Antenna) -> None:
        stop = tracing.STOP_ENUMERATION()
        super().__init__(link, self._request, stop, notifications.ENUMERATION, timeout=None)
        self._fields, self._antenna = fields, antenna

    async def start(self) -> None:
        if isinstance(self._antenna, str):
            names = await read_names(self._link)
            try:
                number = only(named(names, self._antenna, "antenna"), self._antenna, "antenna")
            except ValueError as error:
                raise _BadAntenna(str(error)) from None
            self._fields["antenna"] = number
        await super().start()

    def _request(self) -> Request[None]:
        fields = self._fields
        if self.reports:
            fields = fields | {"start": (fields["start"] + self.reports) % 2**64, "reset": False}
        return tracing.START_ENUMERATION(**fields)


class _BadAntenna(CommandError, ValueError):
    """A bad argument that shows only when the stream starts, and so has to end the stream."""
