"""The rows on size, and on the time and memory that building takes."""

from collections.abc import Iterator

from harness import ESPFS, create

from .lab import Lab
from .measure import check_same_tree, cost, mounted
from .report import Figure, megabytes, seconds


def size(lab: Lab, corpus: str, target: float) -> Iterator[Figure]:
    yield Figure(f"size, {corpus}", megabytes, lab.archive(corpus).stat().st_size,
                 "squashfs", lab.squashfs(corpus).stat().st_size, target)


def size_of_tsjs(lab: Lab) -> Iterator[Figure]:
    yield Figure("size, tsjs", megabytes, lab.archive("tsjs").stat().st_size, "limit", 8.5e6, 1)


def size_of_random(lab: Lab) -> Iterator[Figure]:
    yield Figure("size, random bytes", megabytes, lab.archive("random").stat().st_size,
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
