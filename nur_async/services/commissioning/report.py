"""A sweep as one HTML page that needs no other file, no network and no script."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from nur_async._text import printable
from nur_async.services.commissioning import plots
from nur_async.services.commissioning.results import Sweep, SweepStep, SweptTag, variant_text
from nur_async.services.plain import plain

MAX_TAG_ROWS = 2000
_MOST_OTHER_COLUMNS = 6
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 960px; margin: 32px auto;
  padding: 0 20px; background: #fff; print-color-adjust: exact; overflow-wrap: break-word }
h1 { font-size: 26px; margin: 0 } h2 { font-size: 18px; margin: 32px 0 8px; break-after: avoid }
.note, th, figcaption { color: #505a68 } .note { margin: 4px 0; font-size: 14px }
.verdict { font-size: 18px; padding: 14px 18px; border-left: 5px solid; margin: 20px 0 }
.good { background: #e8f5ee; border-color: #1a7f4b }
.poor { background: #fdf1e3; border-color: #c2610c }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr));
  gap: 16px 32px }
figure { margin: 0; break-inside: avoid } figcaption { font-weight: 600 }
svg text { font-size: 12px; fill: #505a68 } svg line { stroke: #dde2e8 }
svg line.mark { stroke: #bfe5cf; stroke-width: 14 }
.legend span { margin-right: 18px; white-space: nowrap; display: inline-block }
.table { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-size: 14px }
th, td { text-align: left; padding: 4px 10px; border-bottom: 1px solid #dde2e8 }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
td { vertical-align: top } td small { display: block; color: #505a68 } tr { break-inside: avoid }
td code { display: block; width: 26ch; overflow-wrap: anywhere }
@media print { body { margin: 0 } .plots { grid-template-columns: 1fr 1fr }
  .table { overflow: visible } table { font-size: 12px } }
"""


class _TagName(NamedTuple):
    epc: str | None
    item: str | None


@contextlib.contextmanager
def report_file(path: str | os.PathLike[str] | None) -> Iterator[Callable[[Sweep], None]]:
    """Give the function that saves the report. A bad path shows at once, and not after the work."""
    if path is None:
        yield lambda _: None
        return
    if (target := Path(path)).is_dir():
        raise ValueError(f"{target} is a folder, not a file")
    draft = target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        draft.touch()
    except OSError as error:
        error.filename = os.fspath(path)
        raise

    def save(result: Sweep) -> None:
        if result.steps:  # an older report is not replaced with nothing
            draft.write_text(page(result), "utf-8")
            draft.replace(target)

    try:
        yield save
    finally:
        draft.unlink(missing_ok=True)


def page(result: Sweep) -> str:
    """Return the report of a sweep that has at least one step."""
    info = result.reader
    when = datetime.fromtimestamp(result.started_at).astimezone().strftime("%Y-%m-%d %H:%M %Z")
    facts = (
        info.model,
        info.serial and f"serial {info.serial}",
        info.firmware and f"firmware {info.firmware}",
        when,
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
            f"<title>RFID read test, {_text(when)}</title><style>{_STYLE}</style></head><body>",
            "<h1>RFID read test</h1>",
            _note(" · ".join(filter(None, facts))),
            f'<p class="verdict {"good" if result.recommended else "poor"}">'
            f"{_sentence(result.verdict)}</p>",
            *_problems(result.problems),
            *_plots(result),
            *_settings(result),
            *_tags(result),
            "<h2>Method</h2>",
            _note(_method(result)),
            "</body></html>\n",
        ]
    )


def _text(value: object) -> str:
    return "" if value is None else escape(printable(str(value)))


def _cell(value: object) -> str:
    if not isinstance(value, _TagName):
        return _text(value)
    if value.epc is None:
        return _text(value.item)
    return f"<code>{_text(value.epc)}</code><small>{_text(value.item)}</small>"


def _sentence(text: str) -> str:
    return _text(f"{text[:1].upper()}{text[1:]}.")


def _note(text: str) -> str:
    return f'<p class="note">{_text(text)}</p>'


def _problems(problems: Sequence[str]) -> Iterator[str]:
    if problems:
        yield "<h2>What may have affected the result</h2><ul>"
        yield from (f"<li>{_sentence(problem)}</li>" for problem in problems)
        yield "</ul>"


def _plots(result: Sweep) -> Iterator[str]:
    assert result.best
    by_variant: dict[str, list[SweepStep]] = {variant_text(result.best): []}
    for step in result.steps:
        by_variant.setdefault(variant_text(step), []).append(step)
    names = list(by_variant)[: len(plots.COLOURS)]
    mark = result.recommended.power_dbm if result.recommended else None

    def plot(title: str, value: Callable[[SweepStep], float | None], top: float = 0) -> str:
        series = [
            [(step.power_dbm, y) for step in by_variant[name] if (y := value(step)) is not None]
            for name in names
        ]
        return plots.lines(title, series, top=top, mark=mark)

    yield "<h2>Results by power</h2>"
    if len(names) > 1:
        yield plots.legend([printable(name) for name in names])
    if len(by_variant) > len(names):
        yield _note(f"The plots show {len(names)} of {len(by_variant)} lines. The table has all.")
    yield '<div class="plots">'
    yield plot("Tags found (%)", lambda step: 100 * step.share, top=100)
    yield plot("Time to find them (s)", lambda step: step.seconds_to_find)
    if result.has_list:
        yield plot("Stray tags read", lambda step: step.strays, top=4)
    least = Counter(tag.least_power_dbm for tag in result.tags if not tag.is_stray)
    heights = {str(s.power_dbm): least[s.power_dbm] for s in by_variant[names[0]]}
    never = result.best.expected - sum(heights.values())
    yield plots.bars("Tags by the least power that reads them", heights | {"never": never})
    yield "</div>"
    if mark is not None:
        yield _note("The green band marks the recommended power.")


def _settings(result: Sweep) -> Iterator[str]:
    def row(step: SweepStep) -> dict[str, Any]:
        seconds = step.seconds_to_find
        return {
            "Setting": str(step),
            "Found": f"{step.found} of {step.expected}",
            "Share": percent(step.share),
            "Time to find": None if seconds is None else f"{seconds:.2f} s",
            "Strays": step.strays if result.has_list else None,
            "Reads": step.reads,
            "Note": "recommended" if step is result.recommended else "; ".join(step.problems),
        }

    yield "<h2>Settings tried</h2>"
    rows = [(row(step), "good" * (step is result.recommended)) for step in result.steps]
    yield _table(rows, numbers=("Found", "Share", "Time to find", "Strays", "Reads"))


def _tags(result: Sweep) -> Iterator[str]:
    expected = [tag for tag in result.tags if not tag.is_stray]
    strays = [tag for tag in result.tags if tag.is_stray]
    headers = list(dict.fromkeys(name for tag in expected for name in tag.other_columns))
    lowest = min(step.power_dbm for step in result.steps)

    def row(tag: SweptTag) -> dict[str, Any]:
        least = "not read" if tag.least_power_dbm is None else f"{tag.least_power_dbm} dBm"
        item = " / ".join(filter(None, (tag.gtin, tag.serial))) or tag.sscc or tag.uri
        others = {f"{name} ": tag.other_columns.get(name) for name in headers[:_MOST_OTHER_COLUMNS]}
        margin = None if tag.margin_db is None or tag.is_stray else f"{tag.margin_db} dB"
        if tag.least_power_dbm == lowest:  # nothing weaker was tried
            least, margin = f"≤ {least}", margin and f"≥ {margin}"
        name = _TagName(plain(tag.epc), item)
        return {"Tag": name, **others, "Least power": least, "Margin": margin}

    def style(tag: SweptTag) -> str:
        if tag.is_stray:
            return "poor" * (tag.margin_db is not None and tag.margin_db >= 0)
        return "poor" * (tag.margin_db is None or tag.margin_db < result.margin_db)

    sections = (
        ("Tags", expected, f"Margins are for {result.best}. The hardest to read come first."),
        ("Stray tags", strays, f"They are not on the list. {result.best} reads the shaded ones."),
    )
    for title, tags, note in sections:
        if tags:
            cut = f" These are the first {MAX_TAG_ROWS:,} of {len(tags):,}."
            yield f"<h2>{title}</h2>" + _note(note + cut * (len(tags) > MAX_TAG_ROWS))
            rows = [(row(tag), style(tag)) for tag in tags[:MAX_TAG_ROWS]]
            yield _table(rows, numbers=("Least power", "Margin"))


def _table(rows: Sequence[tuple[Mapping[str, Any], str]], numbers: Sequence[str]) -> str:
    """Return a table of rows, each with its style's class. Empty columns are left out."""
    names = [name for name in rows[0][0] if any(row[name] not in (None, "") for row, _ in rows)]

    def cells(tag: str, values: Iterable[object]) -> str:
        starts = (f'<{tag} class="number">' if name in numbers else f"<{tag}>" for name in names)
        pairs = zip(starts, values, strict=True)
        return "".join(f"{start}{_cell(value)}</{tag}>" for start, value in pairs)

    body = "\n".join(
        f'<tr class="{style}">{cells("td", (row[name] for name in names))}</tr>'
        for row, style in rows
    )
    head = f"<thead><tr>{cells('th', names)}</tr></thead>"
    return f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>'


def percent(share: float) -> str:
    """Format a share so that only a whole one reads as 100%."""
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _method(result: Sweep) -> str:
    against = "the list of expected tags" if result.has_list else "the tags that any setting read"
    return (
        f"The reader read for {result.duration:g} s with each setting, and the result was compared "
        f"with {against}. A tag's least power is the lowest of those tried that read it, so its "
        "true margin may be larger. A setting is recommended only if it read every tag, and so did "
        f"each power tried down to one at least {result.margin_db:g} dB lower. The results hold "
        "for the tags and antennas as they stood during the test."
    )
