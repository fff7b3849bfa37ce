"""Batches made to order, for the trackers of presence and portals."""

from nur_async import Batch, TagRead

EPC = b"\x30\x34"
EPOCH = 1_800_000_000
TICK = 0.125  # exact in binary, so that sums of it meet a timeout exactly


class Site:
    """Each running reader gives one batch a tick. A reader that is left out is down."""

    def __init__(self, tracker, tick=TICK):
        self.tracker, self.tick, self.clocks, self.now = tracker, tick, {}, 0.0

    def batch(self, reader, levels, epc=EPC, **more):
        watched = self.clocks[reader] = self.clocks.get(reader, 0) + self.tick
        at = EPOCH + self.now
        reads = [TagRead(epc, rssi, port, received_at=at) for port, rssi in levels.items()]
        return self.tracker.update(Batch(reads, reader=reader, watched=watched, **more))

    def play(self, seconds, epc=EPC, **heard):
        """`heard` gives each running reader's RSSI by antenna."""
        events = []
        for _ in range(max(round(seconds / self.tick), 1)):
            self.now += self.tick
            for reader, levels in heard.items():
                events += self.batch(reader, levels, epc)
        return events

    def once(self, **heard):
        return self.play(self.tick, **heard)

    def time_until(self, kind, within=200, **heard):
        """Seconds until an event of this kind, which is kept as `event`."""
        began = self.now
        while self.now - began < within:
            for event in self.once(**heard):
                if isinstance(event, kind):
                    self.event = event
                    return self.now - began
        return None


def places(events):
    return [(type(event), event.reader, event.antenna) for event in events]


def kinds(events):
    return [type(event) for event in events]


def in_full(events):
    """For comparing every field, which `==` on events does not."""
    return [(type(event), vars(event)) for event in events]
