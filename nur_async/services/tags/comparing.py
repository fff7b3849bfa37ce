"""Comparing tags with a list, by what they identify and with quantities. It needs no reader."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from nur_async import _checks as check
from nur_async.gen2 import PC_ISO_TOGGLE, Batch, TagRead
from nur_async.services.gs1 import Gs1, convert_epc, decode_epc
from nur_async.services.gs1.epc import is_scanned
from nur_async.services.gs1.identity import from_text
from nur_async.services.tags.lists import ListRow, TagList, object_key
from nur_async.services.tags.survey import EpcAndTid, distinct, has_whole_serial
from nur_async.services.tracking.events import Passage, PresenceEvent

MAX_COUNTED_TAGS = 1_000_000
_MOST_JOINED_CELLS = 10
_GS1_STARTS = ("urn:", "http", "(", "]")
_SHORT_GTIN_DIGITS = (8, 12, 13)

Status: TypeAlias = Literal["found", "missing", "unexpected"]


@dataclass(frozen=True, slots=True)
class CountedTag:
    """A tag that was read, or one on the list that was not."""

    status: Status | None
    """`None` without a list."""
    epc: bytes | None
    gtin: str | None = None
    serial: str | None = None
    sscc: str | None = None
    uri: str | None = None
    tid: bytes | None = None
    reads: int = 0
    peak_rssi: int | None = None
    antennas: tuple[int, ...] = ()
    row: int | None = None
    """Its row in the list."""
    # These stay out of `==`, so that a result equals one that a test has made without them.
    readers: tuple[str, ...] = field(default=(), compare=False)
    """The names of the readers that read it."""
    other_columns: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The other cells of its row, or of its product's rows, by their headers."""


@dataclass(frozen=True, slots=True)
class GtinTotal:
    """How many tags of one product were read. Without a list only `count` is known."""

    gtin: str | None
    """`None` for the total of all tags that have no GTIN."""
    count: int
    """All the tags that were read: `found` plus `unexpected`."""
    expected: int | None = None
    """How many the list has."""
    found: int | None = None
    """How many of the expected tags were read."""
    missing: int | None = None
    """How many of the expected tags were not read."""
    unexpected: int | None = None
    """How many tags were read beyond the list."""
    other_columns: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The other cells of its rows in the list, by their headers. Those that differ are joined."""


@dataclass(frozen=True)
class StockCount:
    """The result of `count_tags` or `compare_tags`."""

    tags: list[CountedTag]
    """Those read, by EPC, and then the missing ones in the list's order."""
    totals: list[GtinTotal]
    """By GTIN. A list's quantities show as missing only here, since they name no tags."""
    blind_seconds: float = 0.0
    """For how long the reader was away in mid-count, so that tags may have been missed."""
    problems: tuple[str, ...] = ()
    """Sentences that say why the count may be short. Empty if nothing is known."""


TagLike: TypeAlias = bytes | str | TagRead | Batch | PresenceEvent | Passage | CountedTag


def compare_tags(expected: Iterable[ListRow], tags: Iterable[TagLike] | Passage) -> StockCount:
    """Compare tags with the rows of a list, as `count_tags` does with those that it reads.

    `tags` may hold EPCs as bytes or in any form that `convert_epc` takes, reads, batches, presence
    events, passages, and the tags of another count. A tag that comes several times counts once.
    Raises `ValueError` for anything else, and past 1,000,000 tags.
    """
    rows = checked_rows(expected)
    if isinstance(tags, Passage | Batch | TagRead):
        tags = [tags]
    elif isinstance(tags, str | bytes) or not isinstance(tags, Iterable):
        raise ValueError(f"tags must be a list of EPCs, reads or events, not {type(tags).__name__}")
    tally, problems = Tally(), dict.fromkeys(list_problems(expected))
    identities: dict[str, None] = {}
    for tag in tags:
        if isinstance(tag, str) and _is_gs1_text(tag) and len(identities) < MAX_COUNTED_TAGS:
            identities[tag] = None
        else:
            tally.add_any(tag)
        if isinstance(tag, Passage):
            problems |= dict.fromkeys(tag.problems)
    tally.add_gs1_texts(identities)
    result = tally.compared_with(rows)
    return replace(result, problems=(*result.problems, *problems))


def list_problems(expected: object) -> tuple[str, ...]:
    """Return the sentences with which `read_list` says that a list may expect too few tags."""
    return tuple(expected.problems) if isinstance(expected, TagList) else ()


def is_listed(rows: Iterable[ListRow]) -> Callable[[bytes, int | None], bool]:
    """Return a test of whether an EPC, with its PC word, could match one of the rows."""
    keys: set[Hashable] = set()
    for row in rows:
        keys |= {object_key(row), row.epc} if row.is_one_tag else {("product", row.gtin)}

    def test(epc: bytes, pc: int | None) -> bool:
        if epc in keys or not (gs1 := decode_epc(epc, pc=pc)):
            return epc in keys
        return object_key(gs1) in keys or ("product", gs1.gtin) in keys

    return test


def checked_rows(expected: Iterable[ListRow]) -> list[ListRow]:
    """Return the rows as a list, or raise `ValueError` if they are something else."""
    if isinstance(expected, Iterable) and not isinstance(expected, str):
        rows = list(expected)
        if all(isinstance(row, ListRow) for row in rows):
            return list(map(_checked_row, rows))
    raise ValueError("expected must be the rows that read_list gives")


def _checked_row(row: ListRow) -> ListRow:
    """Return a row that was made by hand as `read_list` would give it."""
    if not isinstance(row.quantity, int) or row.quantity < 0:
        raise ValueError(f"the quantity of row {row.row} must be a whole number, 0 or more")
    if isinstance(row.gtin, str) and len(row.gtin) in _SHORT_GTIN_DIGITS:
        return replace(row, gtin=row.gtin.zfill(14))
    return row


@dataclass(slots=True)
class _Seen:
    first: TagRead
    antennas: set[int]
    readers: set[str]
    reads: int = 0
    peak_rssi: int | None = None


class Tally:
    """The tags seen so far, each with a summary of its reads."""

    def __init__(self, decode: Callable[[TagRead], Gs1 | None] = decode_epc) -> None:
        self._decode = decode
        self._seen: dict[EpcAndTid, _Seen] = {}

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, read: TagRead, tid: bytes = b"", times: int = 1) -> None:
        """Count a read, which in an export may stand for several."""
        self._note(read, tid).reads += times

    def add_any(self, tag: TagLike) -> None:
        """Count whatever `compare_tags` takes."""
        if isinstance(tag, TagRead):
            self.add(tag)
        elif isinstance(tag, Batch | Passage):
            for each in tag.tags if isinstance(tag, Batch) else tag.crossings:
                self.add_any(each)
        elif isinstance(tag, PresenceEvent):
            read = TagRead(tag.epc, tag.peak_rssi, tag.antenna, pc=tag.pc, reader=tag.reader)
            seen = self._note(read)
            seen.reads = max(seen.reads, tag.reads)  # each event repeats its visit's reads so far
        elif isinstance(tag, CountedTag):
            self._add_counted(tag)
        else:
            self._note(TagRead(_as_epc(tag)))

    def add_gs1_texts(self, texts: Collection[str]) -> None:
        """Count tags by their GS1 texts. One that gives no scheme may name a tag already seen."""
        if not texts:
            return
        epcs = {text: _encoded(text) for text in texts}
        inexact = {text for text in texts if not from_text(text.strip()).scheme}
        for text in epcs.keys() - inexact:
            self._note(TagRead(epcs[text]))
        known = {key for _, key in self._tags()}
        for epc in sorted({epcs[text] for text in inexact}):
            if (key := object_key(gs1) if (gs1 := decode_epc(epc)) else epc) not in known:
                known.add(key)
                self._note(TagRead(epc))

    def compared_with(
        self, rows: list[ListRow] | None, rank: Callable[[bytes | None], float] | None = None
    ) -> StockCount:
        """Return the count so far. Without a list the tags have no status.

        Tags are matched in the order of their EPCs, or of the `rank` of those.
        """
        tags = self._tags()
        if rank:
            tags.sort(key=lambda pair: rank(pair[0].epc))
        return _totalled(tags) if rows is None else _compared(tags, rows)

    def _add_counted(self, tag: CountedTag) -> None:
        if tag.epc is None or tag.status == "missing":
            return
        pc = None if tag.uri or not tag.reads else PC_ISO_TOGGLE  # it was found to be no GS1 tag
        seen = self._note(TagRead(tag.epc, tag.peak_rssi, pc=pc), tag.tid or b"")
        seen.reads += tag.reads
        seen.antennas.update(tag.antennas)
        seen.readers.update(tag.readers)

    def _note(self, read: TagRead, tid: bytes = b"") -> _Seen:
        if (seen := self._seen.get(key := (read.epc, tid))) is None:
            if len(self._seen) == MAX_COUNTED_TAGS:
                raise ValueError(f"a count holds at most {MAX_COUNTED_TAGS:,} tags; count in parts")
            seen = self._seen[key] = _Seen(read, set(), set())
        if read.antenna is not None:
            seen.antennas.add(read.antenna)
        if read.reader is not None:
            seen.readers.add(read.reader)
        if read.rssi is not None and (seen.peak_rssi is None or read.rssi > seen.peak_rssi):
            seen.peak_rssi = read.rssi
        return seen

    def _tags(self) -> list[tuple[CountedTag, Hashable]]:
        """Return each tag with the key by which it is matched to a list."""
        tags: list[tuple[CountedTag, Hashable]] = []
        for epc, tid in distinct(self._seen):
            seen = self._seen[epc, tid]
            tag = CountedTag(
                None,
                epc,
                tid=tid if has_whole_serial(tid) else None,
                reads=seen.reads,
                peak_rssi=seen.peak_rssi,
                antennas=tuple(sorted(seen.antennas)),
                readers=tuple(sorted(seen.readers)),
            )
            if gs1 := self._decode(seen.first):
                tag = replace(tag, gtin=gs1.gtin, serial=gs1.serial, sscc=gs1.sscc, uri=gs1.uri)
            tags.append((tag, object_key(gs1) if gs1 else epc))
        return tags


def _is_gs1_text(text: str) -> bool:
    return is_scanned(text) or text.lstrip().lower().startswith(_GS1_STARTS)


def _as_epc(tag: object) -> bytes:
    if isinstance(tag, str) and _is_gs1_text(tag):
        return _encoded(tag)
    if isinstance(tag, str | bytes | bytearray | memoryview):
        return check.octets("tags", tag)
    raise ValueError(f"tags must hold EPCs, reads or events, not {type(tag).__name__}")


def _encoded(text: str) -> bytes:
    try:
        return convert_epc(text).epc
    except ValueError:  # a barcode does not show its prefix length, which no match depends on
        return convert_epc(text, prefix_length=7).epc


def _in_order(gtins: Iterable[str | None]) -> list[str | None]:
    return sorted(gtins, key=lambda gtin: (gtin is None, gtin))


def _totalled(read: list[tuple[CountedTag, Hashable]]) -> StockCount:
    tags = [tag for tag, _ in read]
    counts = Counter(tag.gtin for tag in tags)
    return StockCount(tags, [GtinTotal(gtin, counts[gtin]) for gtin in _in_order(counts)])


def _compared(read: list[tuple[CountedTag, Hashable]], rows: list[ListRow]) -> StockCount:
    unseen = {object_key(row): row for row in rows if row.is_one_tag}
    # An EPC in hex is also found on a tag for which it has no GS1 meaning.
    keys_by_epc = {row.epc: key for key, row in unseen.items() if row.epc}
    products = [row for row in rows if not row.is_one_tag]
    quantities: Counter[str | None] = Counter()
    for row in products:
        quantities[row.gtin] += row.quantity
    of_products = _joined_columns(products)
    tags = []
    for tag, key in read:
        if listed := unseen.pop(keys_by_epc.get(tag.epc or b"", key), None):
            columns = listed.other_columns
            tags.append(replace(tag, status="found", row=listed.row, other_columns=columns))
        elif quantities.get(tag.gtin):
            quantities[tag.gtin] -= 1
            tags.append(replace(tag, status="found", other_columns=of_products[tag.gtin]))
        else:
            tags.append(replace(tag, status="unexpected"))
    tags += map(_missing, unseen.values())
    # Where single tags are missing, their own names and places are the ones to show.
    of_totals = _joined_columns(rows) | _joined_columns([*products, *unseen.values()])
    totals = _totals(tags, quantities)
    totals = [replace(total, other_columns=of_totals.get(total.gtin, {})) for total in totals]
    return StockCount(tags, totals, problems=_found_twice(tags))


def _found_twice(tags: list[CountedTag]) -> tuple[str, ...]:
    """Return a sentence if different EPCs of one identity have each filled a quantity."""
    epcs: dict[Hashable, bytes | None] = {}
    twice = [
        tag.uri
        for tag in tags
        if tag.status == "found" and tag.serial and tag.gtin
        if epcs.setdefault((tag.gtin, tag.serial), tag.epc) != tag.epc
    ]
    if not twice:
        return ()
    more = f" (and {len(twice) - 1:,} more)" if twice[1:] else ""
    return (f"{twice[0]}{more} was read as different EPCs, so one item may be found twice",)


def unnamed_missing(count: StockCount) -> list[tuple[GtinTotal, int]]:
    """Return each product with how many of its quantity are missing, which no tag's row shows."""
    named = Counter(tag.gtin for tag in count.tags if tag.status == "missing")
    pairs = ((total, (total.missing or 0) - named[total.gtin]) for total in count.totals)
    return [(total, short) for total, short in pairs if short]


def _missing(row: ListRow) -> CountedTag:
    identity = row.epc, row.gtin, row.serial, row.sscc, row.uri
    return CountedTag("missing", *identity, row=row.row, other_columns=row.other_columns)


def _joined_columns(rows: Iterable[ListRow]) -> dict[str | None, dict[str, str]]:
    """Return the other columns of each GTIN's rows, with the texts that differ joined."""
    texts: defaultdict[str | None, dict[str, dict[str, None]]] = defaultdict(dict)
    for row in rows:
        columns = texts[row.gtin]
        for header, text in row.other_columns.items():
            known = columns.setdefault(header, {})
            known[text if text in known or len(known) < _MOST_JOINED_CELLS else "..."] = None
    return {
        gtin: {header: "; ".join(known) for header, known in columns.items()}
        for gtin, columns in texts.items()
    }


def _totals(tags: list[CountedTag], missing_by_quantity: Counter[str | None]) -> list[GtinTotal]:
    counts = Counter((tag.gtin, tag.status) for tag in tags)
    totals = []
    for gtin in _in_order({tag.gtin for tag in tags} | missing_by_quantity.keys()):
        found, unexpected = counts[gtin, "found"], counts[gtin, "unexpected"]
        missing = counts[gtin, "missing"] + missing_by_quantity[gtin]
        totals.append(
            GtinTotal(
                gtin,
                count=found + unexpected,
                expected=found + missing,
                found=found,
                missing=missing,
                unexpected=unexpected,
            )
        )
    return totals
