"""Measures espfs beside its peers, and prints the figures as Markdown."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from . import backups, building, grepping, hard, history, querying, reading, report
from .lab import DEFAULT_CACHE, Lab
from .measure import WrongAnswer
from .plot import plot
from .report import Figure, LengthTimes

PLOT = "query-time.svg"

# The create rows come first, as they leave the squashfs images that later rows need.
ROWS: dict[str, Callable[[Lab], Iterable[Figure | LengthTimes]]] = {
    "create/headers": partial(building.creation, corpus="headers", target=0.5),
    "create/typescript": partial(building.creation, corpus="typescript", target=0.2),
    "create/linux": partial(building.creation, corpus="linux", target=0.6),
    "create-memory": building.memory,
    "size/headers": partial(building.size, corpus="headers", target=1.25),
    "size/typescript": partial(building.size, corpus="typescript", target=0.19),
    "size/genomes": partial(building.size, corpus="genomes", target=1.6),
    "size/linux": partial(building.size, corpus="linux", target=2.5),
    "size/tsjs": building.size_of_tsjs,
    "size/random": building.size_of_random,
    "add": building.addition,
    "read/first/headers": partial(reading.first_read, corpus="headers"),
    "read/first/linux": partial(reading.first_read, corpus="linux"),
    "read/find": reading.find,
    "read/rg/headers": partial(reading.ripgrep, corpus="headers", target=0.35),
    "read/rg/linux": partial(reading.ripgrep, corpus="linux", target=1),
    "read/cat": reading.cat,
    "read/random": reading.random_reads,
    "query/offsets": querying.offsets,
    "query/million": querying.million_hits,
    "query/lengths": querying.by_length,
    "grep/literal": grepping.literal,
    "grep/caseless": grepping.caseless,
    "grep/expression": grepping.expressions,
    "hard": hard.queries,
    "count": grepping.counts,
    "backups/nights": backups.nights,
    "backups/insertion": backups.insertion,
    "backups/snapshots": backups.many_snapshots,
    "history/diff": history.diff,
    "history/log-path": history.log_of_path,
    "history/log-pattern": history.log_of_pattern,
    "history/update": history.update,
    "daemon-memory/headers": partial(querying.daemon_memory, corpus="headers"),
    "daemon-memory/typescript": partial(querying.daemon_memory, corpus="typescript"),
}


def is_under(row: str, name: str) -> bool:
    return f"{row}/".startswith(f"{name}/")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench", description=__doc__,
                                     epilog=f"Rows: {', '.join(ROWS)}.")
    parser.add_argument("rows", nargs="*", metavar="ROW",
                        help="a row, or a group such as 'read'; by default all")
    parser.add_argument("--quick", action="store_true", help="small corpora and few patterns")
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR",
                        help="where the corpora are kept (default: %(default)s)")
    parser.add_argument("--update", action="store_true",
                        help=f"write the figures of a full run to README.md and {PLOT}")
    arguments = parser.parse_args()
    for name in arguments.rows:
        if not any(is_under(row, name) for row in ROWS):
            parser.error(f"{name}: no such row")
    if arguments.update and (arguments.rows or arguments.quick):
        parser.error("--update takes a full run")
    return arguments


def measure(lab: Lab, rows: Iterable[str]) -> tuple[list[Figure | LengthTimes], list[str]]:
    """Returns the results and the rows that failed. One failure does not cost the whole run."""
    results, failed = [], []
    start = time.monotonic()
    for row in rows:
        print(f"[{time.monotonic() - start:4.0f} s] {row}", file=sys.stderr)
        try:
            for result in ROWS[row](lab):
                print(" " * 8, " | ".join(result.cells()), file=sys.stderr)
                results.append(result)
        except (WrongAnswer, AssertionError, OSError) as error:
            print(f"bench: {row}: {type(error).__name__}: {error}", file=sys.stderr)
            failed.append(row)
    return results, failed


def main() -> None:
    arguments = parse_arguments()
    rows = [row for row in ROWS
            if not arguments.rows or any(is_under(row, name) for name in arguments.rows)]
    cache = arguments.cache.resolve() / ("quick" if arguments.quick else "")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache, prefix="run-") as scratch:
        results, failed = measure(Lab(cache, Path(scratch), arguments.quick), rows)

    figures = [result for result in results if isinstance(result, Figure)]
    lengths = [result for result in results if isinstance(result, LengthTimes)]
    parts = [f"Measured on {report.machine()}.\n"]
    if arguments.quick:
        parts.append("This is a quick run; the targets are meant for the whole corpora.\n")
    if figures:
        parts.append(report.figure_table(figures))
    if lengths:
        parts.append(report.length_table(lengths))
        (cache / PLOT).write_text(plot(lengths))
        print(f"The plot is {cache / PLOT}", file=sys.stderr)
    print("\n".join(parts), end="")
    if failed:
        sys.exit(f"bench: these rows failed: {' '.join(failed)}")
    if arguments.update:
        Path(__file__).with_name(PLOT).write_text(plot(lengths))
        report.update_page("figures",
                           "\n".join([*parts, f"![Query time by pattern length]({PLOT})\n"]))


if __name__ == "__main__":
    main()
