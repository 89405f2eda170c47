"""Figures, their targets, and Markdown tables of them."""

import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

Unit = Callable[[float], str]


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(value: float) -> str:
    return f"{_digits(value)} s" if value >= 1 else f"{_digits(value * 1000)} ms"


def megabytes(value: float) -> str:
    return f"{_digits(value / 1e6)} MB"


def number(value: float) -> str:
    return _digits(value)


@dataclass(frozen=True)
class Figure:
    """One measure of espfs, alone or beside a peer's. `target` is the greatest ratio that meets it.
    `unit` is one of this module's functions."""
    measure: str
    unit: Unit
    ours: float
    peer: str = ""
    theirs: float = 0
    target: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        return "met" if self.ratio <= self.target else "**missed**"

    def cells(self) -> list[str]:
        if not self.peer:
            return [self.measure, self.unit(self.ours), "", "", "none", ""]
        return [self.measure, self.unit(self.ours), f"{self.peer} {self.unit(self.theirs)}",
                f"{self.ratio:.4g}" if 0.99 < self.ratio < 1.15 else _digits(self.ratio),
                "none" if self.target is None else f"≤ {self.target:g}", self.verdict]


@dataclass(frozen=True)
class LengthTimes:
    """Medians over the patterns of one length. `offsets` is None if all had too many hits."""
    length: int
    hits: float
    count: float
    offsets: float | None

    def cells(self) -> list[str]:
        return [str(self.length), f"{self.hits:,.0f}", seconds(self.count),
                "" if self.offsets is None else seconds(self.offsets)]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def figure_table(figures: Sequence[Figure]) -> str:
    verdicts = [figure.verdict for figure in figures if figure.verdict]
    return (table(["Measure", "espfs", "Beside", "Ratio", "Target", "Result"],
                  (figure.cells() for figure in figures))
            + f"\n{verdicts.count('met')} of {len(verdicts)} targets are met.\n")


def length_table(lengths: Sequence[LengthTimes]) -> str:
    return table(["Pattern bytes", "Median hits", "`.count`", "`.offsets`"],
                 (times.cells() for times in lengths))


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
            f"{memory / 2**30:.0f} GiB, Linux {platform.release().split('-')[0]}, "
            f"{platform.freedesktop_os_release()['PRETTY_NAME']}")


def update_page(section: str, text: str) -> None:
    """Replaces what stands between the two comments that mark `section` in README.md."""
    page = Path(__file__).with_name("README.md")
    begin, end = f"<!-- {section} -->\n", f"<!-- end of {section} -->\n"
    before, rest = page.read_text().split(begin)
    page.write_text(before + begin + text + end + rest.split(end)[1])
