"""Holds `espfs grep` to GNU grep."""

import hashlib
import os
import random
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from harness import espfs, run
from harness.program import Argument, Result
from harness.trees import each_file

UTF8 = {"LC_ALL": "C.UTF-8", "GREP_COLORS": ""}


def _messages(stderr: bytes) -> list[bytes]:
    return [line.partition(b": ")[2] for line in stderr.splitlines() if b"warning:" not in line]


def _assert_same(options: Sequence[Argument], ours: Result, theirs: Result, ordered: bool) -> None:
    assert ours.returncode == theirs.returncode, (options, ours.stderr, theirs.stderr)
    lines = [re.split(b"([\n\0])", result.stdout) for result in (ours, theirs)]
    if not ordered:
        lines = [sorted(each) for each in lines]
    if lines[0] != lines[1]:
        pairs = zip(lines[0] + [b"(end)"], lines[1] + [b"(end)"])
        mine, right = next(pair for pair in pairs if pair[0] != pair[1])
        raise AssertionError(f"{options}: {mine[:300]!r} where grep has {right[:300]!r}")
    if theirs.returncode < 2:
        assert sorted(_messages(ours.stderr)) == sorted(_messages(theirs.stderr)), options


def assert_as_grep(tree: Path, archive: Path, options: Sequence[Argument],
                   paths: Sequence[Argument] = (), ordered: bool = False,
                   environment: dict[str, str] = UTF8) -> int:
    """Compares output and exit status, and returns that. `options` name a syntax and the patterns.

    grep takes a directory in no fixed order, so lines are sorted unless `ordered` is set. It
    knows no byte order marks, so espfs is told to keep to bytes.
    """
    theirs = run("grep", "-r", *options, "--", *paths, cwd=tree, env=environment, status=None)
    ours = espfs("grep", "--encoding=none", *options, "--", archive, *paths, env=environment,
                 status=None)
    _assert_same(options, ours, theirs, ordered)
    return ours.returncode


class DistinctFiles:
    """A numbered symlink to one file of each content in a tree, so that grep reads no copies."""

    def __init__(self, tree: Path, directory: Path) -> None:
        holders: dict[bytes, list[bytes]] = {}
        for path, data in each_file(tree):
            holders.setdefault(hashlib.sha1(data).digest(), []).append(path)
        self.paths = sorted(sorted(paths) for paths in holders.values())
        self.directory = directory
        directory.mkdir()
        for number, paths in enumerate(self.paths):
            (directory / str(number)).symlink_to(tree.resolve() / os.fsdecode(paths[0]))

    def grep(self, options: Sequence[Argument]) -> Result:
        """What `grep -r` gives for the tree, if each line of that starts with a path."""
        result = run("grep", "-R", *options, cwd=self.directory, env=UTF8, status=None)
        lines = (line.partition(b":") for line in result.stdout.split(b"\n")[:-1])
        result.stdout = b"".join(path + colon + rest + b"\n" for number, colon, rest in lines
                                 for path in self.paths[int(number)])
        return result

    def draw_strings(self, generator: random.Random) -> Iterator[str]:
        while True:
            text = (self.directory / str(generator.randrange(len(self.paths)))).read_bytes()
            start = generator.randint(0, len(text))
            line = text[start:start + generator.randint(8, 64)].split(b"\n")[0]
            drawn = line.decode(errors="ignore")
            if len(drawn.strip()) >= 6 and "\0" not in drawn:
                yield drawn


def _loosen(text: str, generator: random.Random) -> str:
    """An expression, both extended and Perl-like, that matches `text` and more."""
    tokens = re.findall(r"\w+|.", text, re.ASCII)

    def loosen(token: str) -> str:
        # Else some expressions would match every line, and the output would be the whole tree.
        if len(tokens) < 4 and re.fullmatch(r"\w{2,}", token, re.ASCII):
            return f"[{token[0]}0-9]{token[1:]}+"
        if not re.fullmatch(r"\w+", token, re.ASCII):
            return re.sub(r"[][\\.*+?(){}|^$]", r"\\\g<0>", token)
        return generator.choice([token] * 4 + [r"\w+", ".*", f"({token}|static)", f"({token})?",
                                               f"[{token[0]}0-9]{token[1:]}"])
    return "".join(map(loosen, tokens))


def assert_drawn_patterns(files: DistinctFiles, archive: Path, literals: int) -> None:
    """Compares so many literal patterns, and half as many each of caseless and regular ones."""
    generator = random.Random(0)
    strings = files.draw_strings(generator)
    # Without -a, grep withholds the lines that are not valid UTF-8.
    shapes = [["-a", flags] for flags in ("-n", "-n", "-nb", "-ob", "-l", "-c", "-nw", "-nm2")]
    for kind in "literal", "caseless", "regular":
        count = literals if kind == "literal" else literals // 2
        matched = 0
        for _ in range(count):
            text = next(strings)
            options = {
                "literal": ["-F", "-e", text],
                "caseless": ["-Fi", "-e", text.swapcase()],
                "regular": [generator.choice(["-P", "-P", "-E"]), "-e", _loosen(text, generator)],
            }[kind] + generator.choice(shapes)
            ours = espfs("grep", "--encoding=none", *options, archive, env=UTF8, status=(0, 1))
            _assert_same(options, ours, files.grep(options), ordered=False)
            matched += ours.returncode == 0
        print(f"{count} {kind} patterns agree; {matched} of them match", flush=True)
        assert matched > count / 2
