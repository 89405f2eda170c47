"""The rows on reading through a mount, beside squashfuse_ll. Every trial has a fresh mount."""

import os
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .lab import Lab
from .measure import check, check_same_tree, medians, mounted, read_all, timed
from .report import Figure, seconds

PAGE = 4096
BUDGET = 60  # seconds, after which a row starts no further round


def _side_by_side(lab: Lab, measure: str, corpus: str, target: float,
                  work: Callable[[Path], float]) -> Figure:
    """`work` gets the mount point, checks its own answers, and returns its time."""
    def trial(image: Path) -> float:
        with mounted(image, lab.mount_point):
            return work(lab.mount_point)

    ours, theirs = medians(trial, [lab.archive(corpus), lab.squashfs(corpus)],
                           lab.samples(11), BUDGET)
    return Figure(f"{measure}, {corpus}", seconds, ours, "squashfuse_ll", theirs, target)


def _random_pages(files: dict[str, int], count: int) -> list[tuple[str, int]]:
    """Paths and offsets. Every page of the tree is about as likely as another."""
    generator = random.Random(count)
    return [(path, generator.randrange(0, files[path], PAGE))
            for path in generator.choices(list(files), list(files.values()), k=count)]


def _read_page(path: Path, offset: int) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return os.pread(file.fileno(), PAGE, offset)


def first_read(lab: Lab, corpus: str) -> Iterator[Figure]:
    tree = lab.tree(corpus)
    images = [lab.archive(corpus), lab.squashfs(corpus)]
    pages = _random_pages(lab.files(corpus), lab.samples(21))
    unread = {image: iter(pages) for image in images}

    def trial(image: Path) -> float:
        path, _ = next(unread[image])
        with mounted(image, lab.mount_point) as mounting:
            start = time.perf_counter()
            page = _read_page(lab.mount_point / path, 0)
            reading = time.perf_counter() - start
        check(page == _read_page(tree / path, 0), path)
        return mounting + reading

    ours, theirs = medians(trial, images, len(pages), BUDGET)
    yield Figure(f"mount and first read, {corpus}", seconds, ours, "squashfuse_ll", theirs, 3)


def _comparable(listing: bytes) -> list[list[bytes]]:
    """`find -ls` less what a file system may choose: inodes, blocks, the sizes of directories."""
    rows = (line.split() for line in listing.splitlines())
    return sorted([mode, user, group, b"" if mode.startswith(b"d") else size, *rest]
                  for _, _, mode, _, user, group, size, *rest in rows)


def find(lab: Lab) -> Iterator[Figure]:
    command = ["find", ".", "-mindepth", "1", "-ls"]
    expected = _comparable(timed(*command, cwd=lab.tree("headers"))[1])

    def work(root: Path) -> float:
        elapsed, listing = timed(*command, cwd=root)
        check(_comparable(listing) == expected, "find -ls")
        return elapsed

    yield _side_by_side(lab, "`find -ls`", "headers", 0.4, work)


def ripgrep(lab: Lab, corpus: str, target: float) -> Iterator[Figure]:
    command = ["rg", "--no-config", "-uuu", "-Fn", "kmalloc", "."]
    expected = sorted(timed(*command, cwd=lab.tree(corpus))[1].splitlines())

    def work(root: Path) -> float:
        elapsed, lines = timed(*command, cwd=root)
        check(sorted(lines.splitlines()) == expected, "rg over the mount")
        return elapsed

    yield _side_by_side(lab, "`rg` over the mount", corpus, target, work)


def cat(lab: Lab) -> Iterator[Figure]:
    def work(root: Path) -> float:
        elapsed = read_all(root)
        check_same_tree(root, lab.tree("typescript"))
        return elapsed

    yield _side_by_side(lab, "`cat` everything", "typescript", 0.7, work)


def random_reads(lab: Lab) -> Iterator[Figure]:
    tree = lab.tree("typescript")
    pages = _random_pages(lab.files("typescript"), lab.samples(1000))

    def work(root: Path) -> float:
        elapsed = 0.0
        for path, offset in pages:
            with open(root / path, "rb", buffering=0) as file:
                start = time.perf_counter()
                page = os.pread(file.fileno(), PAGE, offset)
                elapsed += time.perf_counter() - start
            check(page == _read_page(tree / path, offset), (path, offset))
        return elapsed / len(pages)

    yield _side_by_side(lab, "random 4 KiB read", "typescript", 1, work)
