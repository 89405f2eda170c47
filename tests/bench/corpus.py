"""A corpus in memory: the source of random patterns, and a naive search for their answers."""

import functools
import itertools
import os
import random
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import occurrences
from harness.trees import each_file

NAME_MAX = 1024  # of a name that FUSE looks up
PLAIN_TEXT = re.compile(rb"[\t -~]+")  # every peer takes this, on a command line or in a file


def query_name(pattern: bytes) -> str:
    """The name below .query that stands for `pattern`."""
    name = pattern.replace(b"%", b"%25").replace(b"/", b"%2F")
    return os.fsdecode(b"%2E" + name[1:] if name.startswith(b".") else name)


def fits_a_name(pattern: bytes) -> bool:
    return b"\0" not in pattern and len(os.fsencode(query_name(pattern))) <= NAME_MAX


class Corpus:
    def __init__(self, root: Path) -> None:
        paths: dict[bytes, list[bytes]] = {}
        for path, content in each_file(root):
            paths.setdefault(content, []).append(path)
        # By content, so that each is searched once; sorted, so that a seed fixes the patterns.
        self._paths = dict(sorted(paths.items()))
        self._holders = functools.cache(self._find_holders)
        self.count = functools.cache(self._count)

    def patterns(self, seed: str, shortest: int, longest: int,
                 accept: Callable[[bytes], object] = PLAIN_TEXT.fullmatch) -> Iterator[bytes]:
        """Distinct substrings, each as likely to start at one byte of the tree as at another."""
        generator = random.Random(seed)
        contents = list(self._paths)
        weights = list(itertools.accumulate(len(text) * len(self._paths[text])
                                            for text in contents))
        seen = set()
        while True:
            length = generator.randint(shortest, longest)
            while True:
                text = generator.choices(contents, cum_weights=weights)[0]
                start = generator.randrange(len(text))
                pattern = text[start:start + length]
                if len(pattern) == length and pattern not in seen and accept(pattern):
                    break
            seen.add(pattern)
            yield pattern

    def _find_holders(self, pattern: bytes) -> list[tuple[bytes, list[bytes]]]:
        """The contents that have the pattern, with their paths: one pass for all its answers."""
        return [holder for holder in self._paths.items() if pattern in holder[0]]

    def _count(self, pattern: bytes) -> int:
        overlaps = any(pattern.startswith(pattern[shift:]) for shift in range(1, len(pattern)))
        return sum((len(occurrences(text, pattern)) if overlaps else text.count(pattern))
                   * len(paths) for text, paths in self._holders(pattern))

    def estimate(self, pattern: bytes) -> int:
        """A rough count, from every twentieth content."""
        sample = itertools.islice(self._paths.items(), 0, None, 20)
        return 20 * sum(text.count(pattern) * len(paths) for text, paths in sample)

    def _by_path(self, pattern: bytes) -> list[tuple[bytes, list[int]]]:
        found = ((occurrences(text, pattern), paths) for text, paths in self._holders(pattern))
        return sorted((path, offsets) for offsets, paths in found for path in paths)

    def offsets(self, pattern: bytes) -> bytes:
        """What `.offsets` must hold."""
        return b"".join(b"%s:%d\n" % (path, offset)
                        for path, offsets in self._by_path(pattern) for offset in offsets)

    def lines(self, pattern: bytes) -> list[bytes]:
        """What `grep -rFn` must print, sorted."""
        return sorted(b"%s:%d:%s" % (path, number, line)
                      for text, paths in self._holders(pattern)
                      for number, line in enumerate(text.split(b"\n"), 1) if pattern in line
                      for path in paths)
