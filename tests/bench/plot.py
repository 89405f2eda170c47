"""Query time by pattern length, as an SVG with two logarithmic axes."""

import math
from collections.abc import Sequence

from .report import LengthTimes, seconds

WIDTH, HEIGHT = 640, 340
LEFT, RIGHT, TOP, BOTTOM = 70, WIDTH - 30, 50, HEIGHT - 50

Point = tuple[float, float]


def _text(x: float, y: float, text: str, anchor: str = "middle", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{text}</text>'


def _line(points: Sequence[Point], colour: str, width: int = 1) -> str:
    path = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def plot(lengths: Sequence[LengthTimes]) -> str:
    series = [(".count", "#0072b2", [(row.length, row.count) for row in lengths]),
              (".offsets", "#d55e00", [(row.length, row.offsets) for row in lengths
                                       if row.offsets is not None])]
    exponents = [math.log10(time) for _, _, points in series for _, time in points]
    low, high = math.floor(min(exponents)), math.floor(max(exponents)) + 1

    def x(length: int) -> float:
        return LEFT + (RIGHT - LEFT) * math.log(length) / math.log(lengths[-1].length)

    def y(time: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (math.log10(time) - low) / (high - low)

    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" '
             'font-family="sans-serif" font-size="13">',
             '<rect width="100%" height="100%" fill="white"/>',
             _text(LEFT, 26, "Median time of a first query, headers", "start"),
             _text((LEFT + RIGHT) / 2, HEIGHT - 10, "pattern length in bytes")]
    for time in (10.0**exponent for exponent in range(low, high + 1)):
        parts += [_line([(LEFT, y(time)), (RIGHT, y(time))], "#ddd"),
                  _text(LEFT - 10, y(time) + 4, seconds(time), "end")]
    parts += [_text(x(row.length), BOTTOM + 20, str(row.length)) for row in lengths]
    for number, (name, colour, points) in enumerate(series):
        placed = [(x(length), y(time)) for length, time in points]
        parts += [_line(placed, colour, 2),
                  _text(RIGHT - 160 + 80 * number, 26, f"&#9679; {name}", "start", colour)]
        parts += [f'<circle cx="{cx:.0f}" cy="{cy:.0f}" r="3" fill="{colour}"/>'
                  for cx, cy in placed]
    return "\n".join(parts) + "\n</svg>\n"
