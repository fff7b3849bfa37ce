"""The tags in front of a simulated reader."""

import functools
import math
import random
import weakref
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Unpack

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.gen2 import Filter, FilterTarget, Select, SelectState, Target
from nur_async.sim.tag import SimTag, TagOptions, made_up_tid

MAX_TAGS = 100_000
_COMPANY_PREFIX = 614141  # GS1's prefix for examples
_FAINTEST_DBM = -72
_STRONGEST_DBM = -30
_SHORT_RANGE_LOSS_DB = 20
# How long a session's flag stays at B. S0's lasts until the field goes off, which `query` does.
_PERSISTENCE = (math.inf, 2.0, 60.0, 60.0)


def sgtin_96(item: int, serial: int) -> bytes:
    header, point_of_sale, seven_digit_prefix = 0x30, 1, 5
    head = (header << 3 | point_of_sale) << 3 | seven_digit_prefix
    return (((head << 24 | _COMPANY_PREFIX) << 20 | item) << 38 | serial).to_bytes(12)


class TagResponse(NamedTuple):
    """A tag that answered, and how well."""

    tag: SimTag
    rssi: int
    spare_db: float


class TagField:
    """`count` tags with SGTIN-96 EPCs, spread over `antennas`. One seed gives one population."""

    @typed
    def __init__(self, count: int = 0, *, seed: int = 0, antennas: int = 1) -> None:
        rng = random.Random(seed)
        # A deep copy of the field would share the bound method's generator.
        self.noise = functools.partial(random.Random.random, rng)
        """Gives the next number from 0 to 1 by which a signal's strength varies."""
        self._tids_given: Counter[bytes] = Counter()
        self._tags: list[SimTag] = []
        for index in range(check.whole("tags", count, 0, MAX_TAGS)):
            # The index in the low digits keeps serials unique.
            epc = sgtin_96(812_345 + rng.randrange(5), rng.randrange(1, 10**4) * MAX_TAGS + index)
            power = round(rng.uniform(-4, 12), 1)
            self.add(epc, antenna=index % antennas, min_power_dbm=power)

    def __iter__(self) -> Iterator[SimTag]:
        return iter(list(self._tags))

    def __len__(self) -> int:
        return len(self._tags)

    def __getitem__(self, index: int) -> SimTag:
        return self._tags[index]

    @typed
    def add(self, tag: SimTag | bytes | str, **options: Unpack[TagOptions]) -> SimTag:
        """Put a tag into the field. With an EPC, `options` go to `SimTag`.

        A tag without `tid` gets one that is the same in every run, and unique in this field.
        """
        self._tags.append(tag if isinstance(tag, SimTag) else self._new_tag(tag, options))
        return self._tags[-1]

    def _new_tag(self, epc: bytes | str, options: TagOptions) -> SimTag:
        """Make a tag whose TID follows from those made so far, and so is the same in each run."""
        if options.get("tid") is None:
            epc = check.octets("epc", epc)
            twins = self._tids_given[epc]
            self._tids_given[epc] += 1
            # The odd length keeps a twin's seed from being another tag's EPC.
            options = options | {"tid": made_up_tid(epc + twins.to_bytes(5) if twins else epc)}
        return SimTag(epc, **options)

    def find(self, epc: bytes | str) -> SimTag:
        """Return the first tag with this EPC. Raises `KeyError` if there is none."""
        wanted = check.octets("epc", epc)
        for tag in self._tags:
            if tag.epc == wanted:
                return tag
        raise KeyError(f"no tag has the EPC {wanted.hex().upper()}")

    @typed
    def remove(self, tag: SimTag | bytes | str) -> SimTag:
        """Take a tag out of the field. Raises `KeyError` for an EPC that no tag has."""
        found = tag if isinstance(tag, SimTag) else self.find(tag)
        self._tags.remove(found)
        return found

    def clear(self) -> None:
        """Take every tag out of the field."""
        self._tags.clear()

    @typed
    def echoes(self, dbm: Mapping[int, float], select: Select | None = None) -> list[TagResponse]:
        """Return the matching tags that antennas sending at `dbm` reach. For simulators."""
        found = []
        for tag in self._tags:
            if tag.antenna in dbm and takes_part(tag, select):
                spare = power_to_spare(tag, dbm[tag.antenna])
                if spare >= 0:
                    rssi = min(round(_FAINTEST_DBM + spare + 3 * self.noise()), _STRONGEST_DBM)
                    found.append(TagResponse(tag, rssi, spare))
        return found


class SessionFlags:
    """A tag's SL flag and the inventoried flags of its four sessions."""

    def __init__(self) -> None:
        self._selected = False
        self._b_until = [-math.inf] * 4

    def get(self, flag: int, now: float) -> bool:
        """Return whether SL is asserted, or a session's flag is at A."""
        return self._selected if flag == FilterTarget.SL else now >= self._b_until[flag]

    def set(self, flag: int, value: bool, now: float) -> None:
        if flag == FilterTarget.SL:
            self._selected = value
        else:
            self._b_until[flag] = -math.inf if value else now + _PERSISTENCE[flag]


# They go with the tag, from one field to another and whichever reader asks.
_FLAGS: weakref.WeakKeyDictionary[SimTag, SessionFlags] = weakref.WeakKeyDictionary()


def flags_of(tag: SimTag) -> SessionFlags:
    if (flags := _FLAGS.get(tag)) is None:
        flags = _FLAGS[tag] = SessionFlags()
    return flags


def matches(tag: SimTag, select: Select) -> bool:
    memory = tag.memory[select.bank]
    spare = 8 * len(memory) - select.bit_address - select.bits
    wanted = int.from_bytes(select.mask) >> -select.bits % 8
    found = spare >= 0 and int.from_bytes(memory) >> spare & (1 << select.bits) - 1 == wanted
    return (found or not select.bits) != select.invert


def power_to_spare(tag: SimTag, dbm: float) -> float:
    """Return by how many dB an antenna at `dbm` exceeds what a tag in front of it needs."""
    return dbm - tag.min_power_dbm - _SHORT_RANGE_LOSS_DB * tag.short_range


def takes_part(tag: SimTag, select: Select | None) -> bool:
    return not tag.killed and (select is None or matches(tag, select))


def query(
    reached: list[TagResponse],
    now: float,
    session: int = 0,
    target: Target = Target.A,
    state: int = SelectState.ALL,
    filters: Sequence[Filter] = (),
    share: float = 1.0,
) -> list[TagResponse]:
    """Run Gen2's Select and Query over powered tags, which flip their flag when they answer.

    They answer evenly over the round, of which only `share` runs.
    """
    if session == 0 and target is Target.A and not filters and state < SelectState.NOT_SL:
        return _in_time(reached, share)  # S0 starts at A and is lost when the field goes off
    taking_part = []
    for response in reached:
        tag, flags = response.tag, flags_of(response.tag)
        flags.set(FilterTarget.S0, True, now)
        for chosen in filters:
            step = chosen.action.name.split("_")[not matches(tag, chosen.select)]
            if step != "KEEP":
                value = not flags.get(chosen.target, now) if step == "TOGGLE" else step == "SET"
                flags.set(chosen.target, value, now)
        if state >= SelectState.NOT_SL and flags.get(FilterTarget.SL, now) != (
            state == SelectState.SL
        ):
            continue
        if target is Target.AB or flags.get(session, now) == (target is Target.A):
            taking_part.append(response)
    answered = _in_time(taking_part, share)
    for response in answered:
        flags = flags_of(response.tag)
        flags.set(session, not flags.get(session, now), now)
    return answered


def _in_time(taking_part: list[TagResponse], share: float) -> list[TagResponse]:
    return taking_part[: int(share * (len(taking_part) + 1))]
