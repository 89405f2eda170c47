"""The hard queries: those with many hits, many patterns or a small scope, beside ripgrep."""

import random
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, median

from harness import ESPFS, espfs
from harness.program import Argument

from .home import Home
from .lab import Lab
from .measure import check, read_all, timed
from .report import Figure, seconds

TARGET = 2
MEAN_TARGET = 0.7
PATTERNS = 1000
ROUNDS = 21
BUDGET = 6  # seconds, after which a query gets no more rounds


def _answer(output: bytes, flags: str) -> list[bytes]:
    """Only espfs lists the files whose count is 0, and only ripgrep puts notes in its output."""
    lines = (line.removeprefix(b"./") for line in output.split(b"\n")[:-1])
    return sorted(line for line in lines if not ("c" in flags and line.endswith(b":0"))
                  and not re.search(rb": binary file matches \(found .*\)$", line[-80:]))


def _beside_ripgrep(measure: str, archive: Path, tree: Path, flags: str,
                    patterns: Sequence[Argument], scope: str = ".") -> Figure:
    ours: list[float] = []
    theirs: list[float] = []
    while len(ours) < ROUNDS and sum(ours) + sum(theirs) < BUDGET:
        elapsed, output = timed(ESPFS, "grep", flags, *patterns, archive, scope,
                                env={"LC_ALL": "C.UTF-8"}, status=(0, 1))
        ours.append(elapsed)
        elapsed, expected = timed("rg", "--no-config", "-uuu", flags, *patterns, scope,
                                  cwd=tree, status=(0, 1))
        theirs.append(elapsed)
        if len(ours) == 1:
            check(_answer(output, flags) == _answer(expected, flags), measure)
    return Figure(measure, seconds, median(ours), "rg", median(theirs), TARGET)


def _pattern_file(lab: Lab, patterns: Sequence[bytes]) -> list[Argument]:
    file = lab.scratch / "hard-patterns"
    file.write_bytes(b"".join(pattern + b"\n" for pattern in patterns))
    return ["-f", file]


def _on_corpus(lab: Lab, corpus: str, *queries: tuple[str, str]) -> Iterator[Figure]:
    archive, tree = lab.archive(corpus), lab.warm_tree(corpus)
    for flags, pattern in queries:
        shown = pattern.replace("|", "\\|")  # for a table in Markdown
        yield _beside_ripgrep(f"`grep {flags} '{shown}'`, {corpus}", archive, tree, flags,
                              ["-e", pattern])


def _identifiers(lab: Lab) -> Figure:
    tree = lab.tree("typescript")
    text = max(tree.glob("*/lib/typescript.js")).read_bytes()
    words = sorted(set(re.findall(rb"\b[A-Za-z_]\w{7,}", text)))
    patterns = _pattern_file(lab, random.Random("identifiers").sample(words, PATTERNS))
    return _beside_ripgrep(f"`grep -lF -f`, {PATTERNS:,} identifiers, typescript",
                           lab.archive("typescript"), tree, "-lF", patterns)


def _small_scope(lab: Lab) -> Figure:
    tree = lab.tree("headers")
    scope = max(tree.glob("*/include/net")).relative_to(tree)
    return _beside_ripgrep("`grep -n 'struct'`, one release's include/net, headers",
                           lab.archive("headers"), tree, "-n", ["-e", "struct"], str(scope))


def _hashes(lab: Lab) -> Figure:
    """As in a hunt for leaked keys: nearly all are absent. One is planted, for an answer."""
    generator = random.Random("hashes")
    hashes = [generator.randbytes(32).hex().encode() for _ in range(PATTERNS)]
    home, archive = Home(lab, lab.scratch / "hard-home").root, lab.scratch / "hard-home.esp"
    with open(min((home / "Pictures").iterdir()), "ab") as photo:
        photo.write(hashes[-1])
    espfs("create", archive, home)
    read_all(home)
    figure = _beside_ripgrep(f"`grep -alF -f`, {PATTERNS:,} hashes, home", archive, home, "-alF",
                             _pattern_file(lab, hashes))
    shutil.rmtree(home)
    archive.unlink()
    return figure


def _figures(lab: Lab) -> Iterator[Figure]:
    yield from _on_corpus(lab, "typescript", ("-n", "function"), ("-l", "e"), ("-c", r"\s+$"),
                          ("-c", r"\w+\s*=\s*\w+\(\w+\)"))
    yield _identifiers(lab)
    yield from _on_corpus(lab, "headers", ("-n", "struct"))
    yield _small_scope(lab)
    yield from _on_corpus(lab, "linux", ("-n", "kmalloc"), ("-nw", "EINVAL"), ("-ni", "deadlock"),
                          ("-n", "TODO|FIXME"))
    yield _hashes(lab)


def queries(lab: Lab) -> Iterator[Figure]:
    figures = []
    for figure in _figures(lab):
        figures.append(figure)
        yield figure
    yield Figure("hard queries, geometric mean", seconds,
                 geometric_mean(figure.ours for figure in figures), "rg",
                 geometric_mean(figure.theirs for figure in figures), MEAN_TARGET)
