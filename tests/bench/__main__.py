"""Measures espfs beside its peers, and prints the figures as Markdown."""

import argparse
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from . import (backups, building, cold, grepping, hard, history, kernels, querying, reading, report,
               results, sweeping)
from .lab import DEFAULT_CACHE, Lab
from .plot import plot
from .report import Figure, LengthTimes
from .results import Result

PLOT = "query-time.svg"
RESULTS = "results.json"

# The create rows come first, as they leave the squashfs images that later rows need. The
# cold rows come last, as they empty the page cache of archives that the others share.
ROWS: dict[str, Callable[[Lab], Iterable[Result]]] = {
    "create/headers": partial(building.creation, corpus="headers", target=0.4),
    "create/typescript": partial(building.creation, corpus="typescript", target=0.15),
    "create/linux": partial(building.creation, corpus="linux", target=0.4),
    "create-memory": building.memory,
    "size/headers": partial(building.size, corpus="headers", format_1=27.4e6, target=1.1),
    "size/typescript": partial(building.size, corpus="typescript", format_1=9.99e6, target=1.05),
    "size/genomes": partial(building.size, corpus="genomes", format_1=46.5e6, target=1.1),
    "size/linux": partial(building.size, corpus="linux", format_1=373e6, target=1.1),
    "size/tsjs": partial(building.size, corpus="tsjs", format_1=6.08e6, target=1.05,
                         with_squashfs=False),
    "size/random": building.size_of_random,
    "kernels/default": kernels.default,
    "kernels/512M": kernels.tight,
    "kernels/added": kernels.added,
    "kernels/tar": kernels.streamed,
    "kernels/scrambled": kernels.scrambled,
    "add": building.addition,
    "read/first/headers": partial(reading.first_read, corpus="headers"),
    "read/first/linux": partial(reading.first_read, corpus="linux"),
    "read/find": reading.find,
    "read/rg/headers": partial(reading.ripgrep, corpus="headers", target=0.35),
    "read/rg/linux": partial(reading.ripgrep, corpus="linux", target=1),
    "read/cat": reading.cat,
    "read/random": reading.random_reads,
    "extract": sweeping.extraction,
    "visits/linux": partial(sweeping.visits, corpus="linux"),
    "visits/kernels": partial(sweeping.visits, corpus="kernels"),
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
    "cold/cat/linux": partial(cold.cat, corpus="linux", with_squashfs=True),
    "cold/cat/kernels": partial(cold.cat, corpus="kernels", with_squashfs=False),
    "cold/grep": cold.function_names,
    "cold/photos": cold.photos,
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
    parser.add_argument("--resume", action="store_true",
                        help=f"pass over the rows that have figures in DIR/{RESULTS}")
    parser.add_argument("--update", action="store_true",
                        help=f"then write the newest figures of every row to README.md and {PLOT}")
    arguments = parser.parse_args()
    for name in arguments.rows:
        if not any(is_under(row, name) for row in ROWS):
            parser.error(f"{name}: no such row")
    if arguments.update and arguments.quick:
        parser.error("--update does not go with --quick")
    return arguments


def measure(lab: Lab, rows: Iterable[str]) -> tuple[list[Result], list[str]]:
    """Returns the results and the rows that failed, whose figures are shown but not kept."""
    measured: list[Result] = []
    failed = []
    start = time.monotonic()

    def say(text: str) -> None:
        print(f"[{time.monotonic() - start:4.0f} s] {text}", file=sys.stderr)

    for row in rows:
        say(row)
        results.keep(lab.cache / RESULTS, row, None)
        first = len(measured)
        try:
            for result in ROWS[row](lab):
                say(f"    {' | '.join(result.cells())}")
                measured.append(result)
        except Exception:
            say(f"{row} failed\n{traceback.format_exc()}")
            failed.append(row)
        else:
            results.keep(lab.cache / RESULTS, row, measured[first:])
    return measured, failed


def markdown(measured: list[Result], plot_file: Path) -> str:
    """Also draws the plot, if there are figures for it."""
    figures = [result for result in measured if isinstance(result, Figure)]
    lengths = [result for result in measured if isinstance(result, LengthTimes)]
    parts = [f"Measured on {report.machine()}.\n"]
    if figures:
        parts.append(report.figure_table(figures))
    if lengths:
        parts.append(report.length_table(lengths))
        plot_file.write_text(plot(lengths))
        print(f"The plot is {plot_file}", file=sys.stderr)
    return "\n".join(parts)


def update(kept: dict[str, list[Result]]) -> None:
    missing = [row for row in ROWS if row not in kept]
    if missing:
        sys.exit(f"bench: not updated, as these rows have no figures: {' '.join(missing)}")
    text = markdown([result for row in ROWS for result in kept[row]],
                    Path(__file__).with_name(PLOT))
    report.update_page("figures", f"{text}\n![Query time by pattern length]({PLOT})\n")


def main() -> None:
    arguments = parse_arguments()
    cache = arguments.cache.resolve() / ("quick" if arguments.quick else "")
    cache.mkdir(parents=True, exist_ok=True)
    if not arguments.rows and not arguments.resume:
        (cache / RESULTS).unlink(missing_ok=True)
    done = results.load(cache / RESULTS) if arguments.resume else {}
    rows = [row for row in ROWS if row not in done
            and (not arguments.rows or any(is_under(row, name) for name in arguments.rows))]
    with tempfile.TemporaryDirectory(dir=cache, prefix="run-") as scratch:
        measured, failed = measure(Lab(cache, Path(scratch), arguments.quick), rows)

    if arguments.quick:
        print("This is a quick run; the targets are meant for the whole corpora.\n")
    print(markdown(measured, cache / PLOT), end="")
    if failed:
        sys.exit(f"bench: these rows failed: {' '.join(failed)}")
    if arguments.update:
        update(results.load(cache / RESULTS))


if __name__ == "__main__":
    main()
