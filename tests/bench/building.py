"""The rows on size, and on the time and memory that building takes."""

from collections.abc import Iterator

from harness import ESPFS, create, espfs

from .lab import Lab
from .measure import check_same_tree, cost, mounted
from .report import Figure, megabytes, seconds


def _verified_size(lab: Lab, corpus: str) -> int:
    archive = lab.archive(corpus)
    espfs("verify", archive)
    return archive.stat().st_size


def size(lab: Lab, corpus: str, format_1: float, target: float,
         with_squashfs: bool = True) -> Iterator[Figure]:
    """`format_1` is the size that the corpus had in that format, which has no sieves."""
    ours = _verified_size(lab, corpus)
    yield Figure(f"size, {corpus}", megabytes, ours, "format 1", format_1, target)
    if with_squashfs:
        yield Figure(f"size, {corpus}", megabytes, ours, "squashfs",
                     lab.squashfs(corpus).stat().st_size)


def size_of_random(lab: Lab) -> Iterator[Figure]:
    yield Figure("size, random bytes", megabytes, _verified_size(lab, "random"),
                 "input", (lab.tree("random") / "random").stat().st_size, 1.01)


def creation(lab: Lab, corpus: str, target: float) -> Iterator[Figure]:
    ours, theirs = lab.creation(corpus), lab.make_squashfs(corpus)
    yield Figure(f"create, {corpus}", seconds, ours.seconds, "mksquashfs", theirs.seconds, target)
    yield Figure(f"create, {corpus}, peak memory", megabytes, ours.peak,
                 "mksquashfs", theirs.peak, None)


def memory(lab: Lab) -> Iterator[Figure]:
    yield Figure("create, headers, peak memory", megabytes, lab.creation("headers").peak,
                 "limit", 0.6e9, 1)
    tight = cost(ESPFS, "create", "--memory", "256M", lab.scratch / "tight.esp",
                 lab.tree("headers"))
    yield Figure("create `--memory 256M`, headers, peak memory", megabytes, tight.peak,
                 "limit", 256 << 20, 1)


def addition(lab: Lab) -> Iterator[Figure]:
    whole = lab.creation("typescript")
    tree = lab.warm_tree("typescript")
    *older, last = sorted(tree.iterdir())
    archive = create(lab.scratch / "added.esp", *older)
    added = cost(ESPFS, "add", archive, last)
    with mounted(archive, lab.mount_point):
        check_same_tree(lab.mount_point, tree)
    yield Figure("add the last release, typescript", seconds, added.seconds,
                 "creating all", whole.seconds, 0.25)
    yield Figure("size after that", megabytes, archive.stat().st_size,
                 "creating all", lab.archive("typescript").stat().st_size, 1.03)
