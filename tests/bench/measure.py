"""Timing commands, and mounting for them."""

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import ESPFS, run
from harness.mounts import detach
from harness.program import Argument


class WrongAnswer(Exception):
    pass


def check(correct: bool, what: object) -> None:
    if not correct:
        raise WrongAnswer(what)


def sorted_lines(output: bytes, prefix: bytes = b"") -> list[bytes]:
    return sorted(line.removeprefix(prefix) for line in output.split(b"\n")[:-1])


def timed(*command: Argument, **options: Any) -> tuple[float, bytes]:
    """The wall time of a whole process, and its output."""
    start = time.perf_counter()
    output = run(*command, **options).stdout
    return time.perf_counter() - start, output


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak: int  # of the resident set, in bytes


def cost(*command: Argument) -> Cost:
    """Goes through time(1), as a child of this process would inherit this process's peak."""
    with tempfile.NamedTemporaryFile() as peak:
        elapsed, _ = timed("time", "-f", "%M", "-o", peak.name, *command, stdout=subprocess.DEVNULL)
        return Cost(elapsed, int(peak.read()) * 1024)


def read_all(directory: Path) -> float:
    """Reads every file, which leaves it in the page cache. Returns the time that took."""
    return timed("find", directory, "-type", "f", "-exec", "cat", "{}", "+",
                 stdout=subprocess.DEVNULL)[0]


def check_same_tree(actual: Path, expected: Path) -> None:
    result = run("diff", "-rq", "--no-dereference", actual, expected, status=None)
    check(result.returncode == 0, (result.stdout + result.stderr)[:500])


@contextmanager
def mounted(image: Path, directory: Path) -> Iterator[float]:
    """Mounts an archive or a squashfs image with default options. Yields the time that took."""
    directory.mkdir(exist_ok=True)
    mounter: list[Argument] = [ESPFS, "mount"] if image.suffix == ".esp" else ["squashfuse_ll"]
    elapsed, _ = timed(*mounter, image, directory)
    try:
        yield elapsed
    finally:
        detach(directory)


def medians(trial: Callable[[Path], float], images: Sequence[Path], rounds: int,
            budget: float) -> list[float]:
    """Tries the images in turn, `rounds` times or until `budget` seconds have passed."""
    deadline = time.monotonic() + budget
    times: list[list[float]] = []
    while not times or (len(times) < rounds and time.monotonic() < deadline):
        times.append([trial(image) for image in images])
    return [statistics.median(column) for column in zip(*times)]
