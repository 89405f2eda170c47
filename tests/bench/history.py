"""The rows on `espfs log` and `espfs diff` beside git, each timed as a whole process."""

import random
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import ESPFS, create, espfs, run
from harness.program import Argument

from .lab import Lab
from .measure import check, timed
from .report import Figure, seconds
from .repository import repository

DIGITS = 12  # of a commit's name, in that of its snapshot


def _git(lab: Lab, *arguments: Argument) -> tuple[float, bytes]:
    return timed("git", "-C", repository(lab), "-c", "core.quotePath=false", *arguments)


def _archive(lab: Lab, name: str, *selection: str) -> Path:
    archive = lab.scratch / f"history-{name}.esp"
    if not archive.exists():
        create(archive, "--git", repository(lab), *selection)
    return archive


def _commits(lab: Lab) -> Path:
    return _archive(lab, "commits", "--commits", "HEAD")


def _fields(output: bytes) -> list[list[bytes]]:
    return [line.split(b"\t") for line in output.splitlines()]


def diff(lab: Lab) -> Iterator[Figure]:
    archive = _archive(lab, "tags", "--tags")
    tags = [name for name, *_ in _fields(espfs("log", archive).stdout)]
    generator = random.Random("diff")
    for kind, distance in (("two successive releases", 1), ("distant releases", len(tags) // 2)):
        ours, theirs = [], []
        for _ in range(lab.samples(50)):
            first = generator.randrange(len(tags) - distance)
            pair = tags[first], tags[first + distance]
            elapsed, output = timed(ESPFS, "diff", archive, *pair, status=(0, 1))
            ours.append(elapsed)
            elapsed, expected = _git(lab, "diff", "--name-status", "--no-renames", *pair, "--")
            theirs.append(elapsed)
            check(output == expected, ("espfs diff", pair))
        yield Figure(f"`espfs diff` of {kind}, history", seconds, median(ours),
                     "git diff --name-status", median(theirs), 1)


def log_of_path(lab: Lab) -> Iterator[Figure]:
    archive = _commits(lab)
    changes = defaultdict(set)
    for commit in _git(lab, "log", "--format=%x00%H", "--name-only", "--no-renames",
                       "--diff-merges=first-parent", "HEAD")[1].split(b"\0")[1:]:
        name, *paths = filter(None, commit.splitlines())
        for path in paths:
            changes[path].add(name[:DIGITS])

    ours, theirs = [], []
    present = _git(lab, "ls-tree", "-r", "--name-only", "HEAD")[1].splitlines()
    for path in random.Random("log").choices(present, k=lab.samples(30)):
        elapsed, output = timed(ESPFS, "log", archive, path)
        check({name[-DIGITS:] for name, _ in _fields(output)} == changes[path], ("espfs log", path))
        ours.append(elapsed)
        theirs.append(_git(lab, "log", "--", path)[0])
    yield Figure("`espfs log PATH`, history", seconds, median(ours), "git log -- PATH",
                 median(theirs), 0.5)


def log_of_pattern(lab: Lab) -> Iterator[Figure]:
    archive = _commits(lab)
    text = _git(lab, "grep", "-Ih", "", "HEAD")[1]
    names = sorted({name for name in re.findall(rb"\w{10,40}", text) if name[0] not in name[1:]})
    ours, theirs = [], []
    for pattern in random.Random("log -S").sample(names, 3):
        trials = [timed(ESPFS, "log", "-S", pattern, archive) for _ in range(5)]
        lines = _fields(trials[0][1])
        for name, _, after in (lines[0], lines[len(lines) // 2], lines[-1]):
            hits = run("git", "-C", repository(lab), "grep", "-aohF", "-e", pattern, name[-DIGITS:],
                       status=(0, 1)).stdout
            check(hits.count(b"\n") == int(after), ("espfs log -S", pattern, name))
        ours.append(median(elapsed for elapsed, _ in trials))
        theirs.append(_git(lab, "log", "-S", pattern)[0])
    yield Figure("`espfs log -S`, history", seconds, median(ours), "git log -S", median(theirs),
                 0.02)


def update(lab: Lab) -> Iterator[Figure]:
    whole = espfs("log", _archive(lab, "tags", "--tags")).stdout
    newest = _fields(whole)[-1][0]
    clone, archive = lab.scratch / "history-clone.git", lab.scratch / "history-update.esp"
    run("git", "clone", "--quiet", "--bare", "--shared", repository(lab), clone)
    run("git", "-C", clone, "tag", "--delete", newest)
    creating, _ = timed(ESPFS, "create", "--git", clone, "--tags", archive)
    run("git", "-C", clone, "fetch", "--quiet", "origin", "tag", newest)
    updating, _ = timed(ESPFS, "add", "--update", "--git", clone, "--tags", archive)
    check(espfs("log", archive).stdout == whole, "espfs add --update")
    yield Figure("`add --git --update` with one new tag, history", seconds, updating, "creating",
                 creating, 0.1)
