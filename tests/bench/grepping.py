"""The rows on `espfs grep` and `espfs query`, each timed as a whole process."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from harness import ESPFS

from .lab import Lab
from .measure import check, sorted_lines, timed
from .report import Figure, seconds

MAX_HITS = 10_000
COUNT_LENGTHS = (8, 16, 32, 100)
EXPRESSIONS = (rb"%s\w*\s*\(", rb"^#\s*define\s+\w*%s", rb"\w+%s.*[0-9]", rb"%s\w*[,;]$")


def usual_patterns(lab: Lab, count: int) -> list[bytes]:
    corpus = lab.corpus("headers")
    return list(islice((pattern for pattern in corpus.patterns("usual", 8, 64)
                        if corpus.count(pattern) <= MAX_HITS), count))


def ripgrep(tree: Path, flags: str, pattern: bytes) -> tuple[float, list[bytes]]:
    elapsed, output = timed("rg", "--no-config", "-uuu", flags, "-e", pattern, ".",
                            cwd=tree, status=(0, 1))
    return elapsed, sorted_lines(output, b"./")


def _espfs_grep(archive: Path, flags: str, pattern: bytes) -> tuple[float, list[bytes]]:
    elapsed, output = timed(ESPFS, "grep", flags, "-e", pattern, archive, status=(0, 1))
    return elapsed, sorted_lines(output)


def literal(lab: Lab) -> Iterator[Figure]:
    archive, index = lab.archive("headers"), lab.csearch_index("headers")
    prefix = os.fsencode(lab.warm_tree("headers")) + b"/"
    ours, theirs = [], []
    for pattern in usual_patterns(lab, lab.samples(50)):
        elapsed, lines = _espfs_grep(archive, "-Fn", pattern)
        check(lines == lab.corpus("headers").lines(pattern), ("espfs grep", pattern))
        ours.append(elapsed)
        quoted = re.sub(rb"[][\\.+*?()|{}^$]", rb"\\\g<0>", pattern)
        elapsed, output = timed("csearch", "-n", "--", quoted, status=(0, 1),
                                env={"CSEARCHINDEX": str(index)})
        # cindex leaves out some files, such as those with very long lines.
        check(set(sorted_lines(output, prefix)) <= set(lines), ("csearch", pattern))
        theirs.append(elapsed)
    yield Figure("`espfs grep -Fn`, headers", seconds, median(ours), "csearch", median(theirs), 1)


def _beside_ripgrep(lab: Lab, measure: str, flags: str, patterns: Sequence[bytes]) -> Figure:
    archive, tree = lab.archive("headers"), lab.warm_tree("headers")
    ours, theirs = [], []
    for pattern in patterns:
        elapsed, lines = _espfs_grep(archive, flags, pattern)
        ours.append(elapsed)
        elapsed, expected = ripgrep(tree, flags, pattern)
        theirs.append(elapsed)
        check(lines == expected, (flags, pattern))
    return Figure(f"{measure}, headers", seconds, median(ours), "rg", median(theirs), 1 / 20)


def caseless(lab: Lab) -> Iterator[Figure]:
    yield _beside_ripgrep(lab, "`espfs grep -Fin`", "-Fin", usual_patterns(lab, lab.samples(7)))


def expressions(lab: Lab) -> Iterator[Figure]:
    corpus = lab.corpus("headers")
    words = (word for word in corpus.patterns("words", 8, 24, re.compile(rb"\w+").fullmatch)
             if corpus.count(word) <= MAX_HITS)
    patterns = [form % word for form, word in zip(cycle(EXPRESSIONS),
                                                  islice(words, lab.samples(8)))]
    yield _beside_ripgrep(lab, "`espfs grep -n`, an expression with a literal", "-n", patterns)


def counts(lab: Lab) -> Iterator[Figure]:
    corpus, archive = lab.corpus("tsjs"), lab.archive("tsjs")
    file = lab.scratch / "patterns"
    for length in COUNT_LENGTHS:
        patterns = list(islice(corpus.patterns("counts", length, length), lab.samples(1000)))
        file.write_bytes(b"".join(pattern + b"\n" for pattern in patterns))
        elapsed, output = timed(ESPFS, "query", "--count", "-f", file, archive)
        answers = [int(line) for line in output.splitlines()]
        check(len(answers) == len(patterns) and min(answers) > 0, "a pattern was not found")
        check(answers[:10] == [corpus.count(pattern) for pattern in patterns[:10]], patterns[:10])
        yield Figure(f"count, tsjs, {length} bytes, mean", seconds, elapsed / len(patterns))
