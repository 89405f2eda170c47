"""The rows on query directories. Each pattern is new to the mount that is asked for it."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import median, quantiles

from harness import Mount

from .corpus import fits_a_name, query_name
from .grepping import ripgrep, usual_patterns
from .lab import Lab
from .measure import check, mounted, read_all, timed
from .report import Figure, LengthTimes, megabytes, seconds

LENGTHS = (1, 2, 4, 8, 16, 32, 64, 200, 1000)
MAX_LISTED = 500_000  # a pattern with more hits is only counted, in the rows by length


def _first_times(lab: Lab, view: str, patterns: Sequence[bytes]) -> list[float]:
    """The time of `cat` on a view of each pattern, on one fresh mount of headers."""
    corpus = lab.corpus("headers")
    times = []
    with mounted(lab.archive("headers"), lab.mount_point):
        for pattern in patterns:
            elapsed, answer = timed("cat", lab.mount_point / ".query" / query_name(pattern) / view)
            check(answer == (b"%d\n" % corpus.count(pattern) if view == ".count"
                             else corpus.offsets(pattern)), (pattern, view))
            times.append(elapsed)
    return times


def offsets(lab: Lab) -> Iterator[Figure]:
    patterns = usual_patterns(lab, lab.samples(100))
    ours = _first_times(lab, ".offsets", patterns)
    tree = lab.warm_tree("headers")
    scans = []
    for pattern in patterns[:lab.samples(7)]:
        elapsed, lines = ripgrep(tree, "-Fn", pattern)
        check(lines == lab.corpus("headers").lines(pattern), ("rg", pattern))
        scans.append(elapsed)
    yield Figure("`cat .query/P/.offsets`, headers, median", seconds, median(ours),
                 "rg", median(scans), 1 / 200)
    yield Figure("the same, 95th percentile", seconds,
                 quantiles(ours, n=20, method="inclusive")[-1], "rg", median(scans), 1 / 20)


def by_length(lab: Lab) -> Iterator[LengthTimes]:
    corpus = lab.corpus("headers")
    for length in LENGTHS:
        patterns = list(islice(corpus.patterns("lengths", length, length, fits_a_name),
                               lab.samples(11)))
        hits = [corpus.count(pattern) for pattern in patterns]
        listed = [pattern for pattern, count in zip(patterns, hits) if count <= MAX_LISTED]
        enough = 2 * len(listed) > len(patterns)
        yield LengthTimes(length, median(hits), median(_first_times(lab, ".count", patterns)),
                          median(_first_times(lab, ".offsets", listed)) if enough else None)


def million_hits(lab: Lab) -> Iterator[Figure]:
    corpus = lab.corpus("headers")
    least = 100_000 if lab.quick else 1_000_000
    patterns = list(islice((pattern for pattern in corpus.patterns("million", 3, 8)
                            if least / 2 <= corpus.estimate(pattern) < 3 * least
                            and least <= corpus.count(pattern) < 2 * least), 3))
    tree = lab.warm_tree("headers")
    for view, flags in ((".count", "-Fc"), (".offsets", "-Fob")):
        yield Figure(f"`{view}` of {least:,} to {2 * least:,} hits, headers", seconds,
                     median(_first_times(lab, view, patterns)), f"rg {flags}",
                     median(ripgrep(tree, flags, pattern)[0] for pattern in patterns), None)


def _anonymous_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"(?:RssAnon|RssShmem|VmSwap):\s*(\d+)", status)))


def daemon_memory(lab: Lab, corpus: str) -> Iterator[Figure]:
    patterns = list(islice(lab.corpus(corpus).patterns("memory", 8, 64), lab.samples(10_000)))
    with Mount(lab.archive(corpus), lab.mount_point) as mount:
        read_all(mount.path)
        for number, pattern in enumerate(patterns):
            query = mount / ".query" / query_name(pattern)
            hits = int((query / ".count").read_bytes())
            check(hits > 0, pattern)
            if number % 10 == 0 and hits <= 10_000:
                check((query / ".offsets").read_bytes().count(b"\n") == hits, pattern)
        used = _anonymous_memory(mount.process.pid)
    yield Figure(f"daemon's anonymous memory, {corpus}", megabytes, used,
                 "limit", (128 + 64) << 20, 1)
