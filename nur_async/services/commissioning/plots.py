"""Line and bar plots as inline SVG. Every text is escaped here."""

import math
from collections.abc import Mapping, Sequence
from html import escape

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#555555")
"""They differ for colour-blind readers too. A plot has at most so many lines."""
_DASHES = ("none", "7 4", "2 4", "10 3 2 3")
_WIDTH, _HEIGHT = 440, 260
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 424, 16, 216
_MOST_X_LABELS = 12

Points = Sequence[tuple[float, float]]


def lines(
    title: str, series: Sequence[Points], *, top: float = 0, mark: float | None = None
) -> str:
    """Plot each series against the power. `mark` is a power to point out."""
    powers = sorted({x for points in series for x, _ in points})
    ticks = _ticks(max(top, *(y for points in series for _, y in points), 0))
    low, high = (powers[0], powers[-1]) if powers else (0, 0)

    def x_of(power: float) -> float:
        share = (power - low) / (high - low) if high > low else 0.5
        return round(_LEFT + 12 + share * (_RIGHT - _LEFT - 24), 1)

    shapes = []
    if mark is not None:
        at = x_of(mark)
        shapes.append(f'<line class="mark" x1="{at}" x2="{at}" y1="{_TOP}" y2="{_BOTTOM}"/>')
    for number, points in enumerate(series):
        placed = [(x_of(x), _y_of(y, ticks)) for x, y in points]
        path = " ".join(f"{x},{y}" for x, y in placed)
        shapes.append(f'<polyline points="{path}" {_stroke(number)}/>')
        shapes += [f'<circle cx="{x}" cy="{y}" r="3" fill="{COLOURS[number]}"/>' for x, y in placed]
    return _figure(title, shapes, ticks, {x_of(power): f"{power:g}" for power in powers})


def bars(title: str, heights: Mapping[str, int]) -> str:
    """Plot a bar for each label, in order."""
    ticks = _ticks(max(4, *heights.values()))
    width = (_RIGHT - _LEFT) / len(heights)
    shapes, labels = [], {}
    for number, (label, height) in enumerate(heights.items()):
        left, y = _LEFT + (number + 0.15) * width, _y_of(height, ticks)
        size = f'width="{0.7 * width:.1f}" height="{_BOTTOM - y:.1f}"'
        shapes.append(f'<rect x="{left:.1f}" y="{y}" {size} fill="{COLOURS[0]}"/>')
        labels[round(left + 0.35 * width, 1)] = label
    return _figure(title, shapes, ticks, labels)


def legend(names: Sequence[str]) -> str:
    """Return the key to the lines of `lines`."""
    keys = (
        f'<span><svg width="28" height="8"><path d="M0 4H28" {_stroke(number)}/></svg> '
        f"{escape(name)}</span>"
        for number, name in enumerate(names)
    )
    return f'<p class="legend">{" ".join(keys)}</p>'


def _stroke(number: int) -> str:
    dashes = _DASHES[number % len(_DASHES)]  # so that lines which coincide all show
    return f'fill="none" stroke="{COLOURS[number]}" stroke-width="2" stroke-dasharray="{dashes}"'


def _ticks(highest: float) -> list[float]:
    """Return round numbers from 0 to at least `highest`."""
    highest = highest or 1
    unit = 10.0 ** math.floor(math.log10(highest / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if 5 * unit * factor >= highest)
    return [step * number for number in range(math.ceil(highest / step) + 1)]


def _y_of(value: float, ticks: Sequence[float]) -> float:
    return round(_BOTTOM - value / ticks[-1] * (_BOTTOM - _TOP), 1)


def _figure(
    title: str, shapes: Sequence[str], ticks: Sequence[float], labels: Mapping[float, str]
) -> str:
    axes = []
    for tick in ticks:
        y = _y_of(tick, ticks)
        axes.append(f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y}" y2="{y}"/>')
        axes.append(f'<text x="{_LEFT - 6}" y="{y + 4}" text-anchor="end">{tick:g}</text>')
    every = math.ceil(len(labels) / _MOST_X_LABELS) or 1
    for x, label in list(labels.items())[::-every]:
        axes.append(f'<text x="{x}" y="{_BOTTOM + 17}" text-anchor="middle">{escape(label)}</text>')
    middle = (_LEFT + _RIGHT) / 2
    axes.append(f'<text x="{middle}" y="{_HEIGHT - 6}" text-anchor="middle">Power (dBm)</text>')
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{''.join(axes)}{''.join(shapes)}</svg></figure>"
    )
