"""The rows on commands that go through a whole archive, and on their visits to its segments."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import ESPFS, espfs, run
from harness.program import Argument

from .grepping import ripgrep
from .lab import TMPFS, Lab
from .measure import WrongAnswer, check, check_same_tree, medians, sorted_lines, timed
from .report import Figure, number, seconds

BUDGET = 20  # seconds, after which no further round starts
SEARCHES = (("-n", b"kmalloc"), ("-nw", b"EINVAL"), ("-al", b"[0-9]{12}"))


@contextmanager
def _in_tmpfs() -> Iterator[Path]:
    """Yields a path that does not exist yet."""
    if run("stat", "-f", "-c", "%T", TMPFS).stdout != b"tmpfs\n":
        raise OSError(f"{TMPFS}: not a tmpfs")
    with tempfile.TemporaryDirectory(dir=TMPFS, prefix="espfs-bench-") as directory:
        yield Path(directory) / "out"


def _visits(measure: str, *arguments: Argument) -> tuple[Figure, bytes]:
    result = espfs(*arguments, env={"ESPFS_DEBUG": "visits"})
    counted = re.search(rb"(\d+) visits to ([1-9]\d*) segments", result.stderr)
    if not counted:
        raise WrongAnswer(result.stderr)
    return (Figure(f"visits of {measure}", number, int(counted[1]), "segments visited",
                   int(counted[2]), 2), result.stdout)


def visits(lab: Lab, corpus: str) -> Iterator[Figure]:
    tree, archive = lab.tree(corpus), lab.archive(corpus)
    for flags, pattern in SEARCHES:
        figure, output = _visits(f"`grep {flags} '{pattern.decode()}'`, {corpus}",
                                 "grep", flags, "-e", pattern, archive)
        check(sorted_lines(output) == ripgrep(tree, flags, pattern)[1], (flags, pattern))
        yield figure
    with _in_tmpfs() as out:
        figure, _ = _visits(f"`extract`, {corpus}", "extract", archive, out)
        check_same_tree(out, tree)
    yield figure


def extraction(lab: Lab) -> Iterator[Figure]:
    archive = lab.archive("linux")
    unchecked = {archive}

    def trial(image: Path) -> float:
        with _in_tmpfs() as out:
            elapsed, _ = (timed(ESPFS, "extract", image, out) if image == archive
                          else timed("unsquashfs", "-no-progress", "-d", out, image))
            if image in unchecked:
                check_same_tree(out, lab.tree("linux"))
                unchecked.remove(image)
        return elapsed

    ours, theirs = medians(trial, [archive, lab.squashfs("linux")], lab.samples(5), BUDGET)
    yield Figure("`extract` to tmpfs, linux", seconds, ours, "unsquashfs", theirs, 2)
