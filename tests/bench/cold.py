"""The rows on an archive that is not in the page cache: the bytes that one command brings in."""

import ctypes
import mmap
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median

from harness import ESPFS, run, wait_until
from harness.program import Argument

from .lab import Lab
from .measure import check, mounted, sorted_lines, timed
from .report import Figure, megabytes, seconds

DEFINITION = re.compile(rb"^\w[\w *]*[ *](\w+)\([^;{}]*\)\n\{", re.MULTILINE)
ABSENT_WORDS = (b"password", b"copyright", b"photograph", b"Confidential", b"authentication")

_libc = ctypes.CDLL(None, use_errno=True)


def _resident(path: Path) -> int:
    """The bytes of a file that are in the page cache."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as view:
        pages = ctypes.create_string_buffer(-(-len(view) // mmap.PAGESIZE))
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(view)))
        if _libc.mincore(address, ctypes.c_size_t(len(view)), pages) != 0:
            raise OSError(ctypes.get_errno(), "mincore failed", path)
    return mmap.PAGESIZE * pages.raw.translate(b"\0\1" * 128).count(1)


def _drop(path: Path) -> bool:
    """Fails while a daemon that is on its way out has the file mapped, and always on tmpfs."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return _resident(path) == 0


@dataclass(frozen=True)
class Trial:
    seconds: float
    fetched: int


def _cold(path: Path, work: Callable[[], float]) -> Trial:
    """`work` checks its own answer, and returns its time. Read-ahead that outlasts it counts."""
    wait_until(partial(_drop, path), f"{path} to leave the page cache")
    elapsed = work()
    before, fetched = -1, _resident(path)
    while fetched != before:
        time.sleep(0.1)
        before, fetched = fetched, _resident(path)
    return Trial(elapsed, fetched)


def _medians(trials: list[Trial]) -> tuple[float, float]:
    return median(trial.fetched for trial in trials), median(trial.seconds for trial in trials)


def _source_files(lab: Lab, corpus: str, *suffixes: str) -> list[str]:
    """In a seeded random order."""
    paths = [path for path in lab.files(corpus) if path.endswith(suffixes)]
    random.Random("sources").shuffle(paths)
    return paths


def cat(lab: Lab, corpus: str, with_squashfs: bool) -> Iterator[Figure]:
    tree, archive = lab.tree(corpus), lab.archive(corpus)
    paths = _source_files(lab, corpus, ".c", ".h")[:lab.samples(21)]

    def read(path: str, *command: Argument) -> float:
        elapsed, content = timed(*command)
        check(content == (tree / path).read_bytes(), path)
        return elapsed

    def read_mounted(path: str, image: Path) -> float:
        with mounted(image, lab.mount_point) as mounting:
            return mounting + read(path, "cat", lab.mount_point / path)

    def through_mounts(image: Path) -> tuple[float, float]:
        return _medians([_cold(image, partial(read_mounted, path, image)) for path in paths])

    fetched, elapsed = _medians([_cold(archive, partial(read, path, ESPFS, "cat", archive, path))
                                 for path in paths])
    measure = f"cold `espfs cat` of a source file, {corpus}"
    yield Figure(f"{measure}, bytes read", megabytes, fetched, "limit", 16e6, 1)
    yield Figure(f"{measure}, time", seconds, elapsed)

    fetched, elapsed = through_mounts(archive)
    measure = f"cold mount and `cat` of a source file, {corpus}"
    yield Figure(f"{measure}, bytes read", megabytes, fetched, "limit", 24e6, 1)
    if with_squashfs:
        theirs = through_mounts(lab.squashfs(corpus))
        yield Figure(f"{measure}, bytes read", megabytes, fetched, "squashfuse_ll", theirs[0])
        yield Figure(f"{measure}, time", seconds, elapsed, "squashfuse_ll", theirs[1])
    else:
        yield Figure(f"{measure}, time", seconds, elapsed)


def _cold_grep(archive: Path, flags: str, pattern: bytes, expected: list[bytes]) -> Trial:
    def search() -> float:
        elapsed, output = timed(ESPFS, "grep", flags, "-e", pattern, archive,
                                status=0 if expected else 1)
        check(sorted_lines(output) == expected, (flags, pattern))
        return elapsed

    return _cold(archive, search)


def function_names(lab: Lab) -> Iterator[Figure]:
    tree, archive = lab.tree("kernels"), lab.archive("kernels")
    generator = random.Random("functions")
    defined = (DEFINITION.findall((tree / path).read_bytes())
               for path in _source_files(lab, "kernels", ".c"))
    names = [generator.choice(some) for some in islice(filter(None, defined), lab.samples(21))]
    lines = sorted_lines(run("rg", "--no-config", "-uuu", "-Fn", "-f", "-", ".", cwd=tree,
                             input=b"\n".join(names)).stdout, b"./")
    fetched, elapsed = _medians([
        _cold_grep(archive, "-Fn", name, [line for line in lines if name in line.split(b":", 2)[2]])
        for name in names])
    measure = "cold `espfs grep -Fn` of a function's name, kernels"
    yield Figure(f"{measure}, bytes read", megabytes, fetched, "archive", archive.stat().st_size,
                 0.15)
    yield Figure(f"{measure}, time", seconds, elapsed)


def photos(lab: Lab) -> Iterator[Figure]:
    """Random bytes hold some runs of eight letters, so half of the words are found."""
    tree, archive = lab.tree("photos"), lab.archive("photos")
    contents = {os.fsencode(path): (tree / path).read_bytes() for path in lab.files("photos")}
    runs = (re.search(rb"[A-Za-z]{8,}", content) for content in contents.values())
    words = [*ABSENT_WORDS, *islice((found[0] for found in runs if found), len(ABSENT_WORDS))]
    trials = [_cold_grep(archive, "-aFl", word,
                         [path for path, content in contents.items() if word in content])
              for word in words]
    yield Figure(f"cold search for a word, photos, bytes read, worst of {len(words)}", megabytes,
                 max(trial.fetched for trial in trials), "archive", archive.stat().st_size, 0.05)
