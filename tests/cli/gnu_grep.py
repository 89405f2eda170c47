"""Holds `espfs grep` to GNU grep. As a program it does so on a real tree, with drawn patterns:

    PYTHONPATH=tests python3 tests/cli/gnu_grep.py TREE ARCHIVE [SEED]
"""

import os
import random
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from harness import espfs, run
from harness.program import Argument

UTF8 = {"LC_ALL": "C.UTF-8", "GREP_COLORS": ""}


def _messages(stderr: bytes) -> list[bytes]:
    return [line.partition(b": ")[2] for line in stderr.splitlines() if b"warning:" not in line]


def assert_as_grep(tree: Path, archive: Path, options: Sequence[Argument],
                   paths: Sequence[Argument] = (), ordered: bool = False,
                   environment: dict[str, str] = UTF8) -> int:
    """Compares output and exit status, and returns that. `options` name a syntax and the patterns.

    grep takes a directory in no fixed order, so lines are sorted unless `ordered` is set.
    """
    theirs = run("grep", "-r", *options, "--", *paths, cwd=tree, env=environment, status=None)
    ours = espfs("grep", *options, "--", archive, *paths, env=environment, status=None)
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
    return ours.returncode


def _draw_strings(tree: Path, generator: random.Random) -> Iterator[str]:
    files = sorted(os.path.join(top, name) for top, _, names in os.walk(tree) for name in names)
    while True:
        text = Path(path).read_bytes() if os.path.isfile(path := generator.choice(files)) else b""
        start = generator.randint(0, len(text))
        drawn = text[start:start + generator.randint(8, 64)].split(b"\n")[0].decode(errors="ignore")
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


def main() -> None:
    tree, archive = (Path(word).resolve() for word in sys.argv[1:3])
    generator = random.Random(int(sys.argv[3]) if len(sys.argv) > 3 else 0)
    strings = _draw_strings(tree, generator)
    # Without -a, grep withholds the lines that are not valid UTF-8.
    shapes = [["-a", flags] for flags in ("-n", "-n", "-nb", "-ob", "-l", "-c", "-nw", "-nm2")]
    for kind, count in ("literal", 100), ("caseless", 50), ("regular", 50):
        matched = 0
        for _ in range(count):
            text = next(strings)
            options = {
                "literal": ["-F", "-e", text],
                "caseless": ["-Fi", "-e", text.swapcase()],
                "regular": [generator.choice(["-P", "-P", "-E"]), "-e", _loosen(text, generator)],
            }[kind]
            matched += assert_as_grep(tree, archive, options + generator.choice(shapes)) == 0
        print(f"{count} {kind} patterns agree; {matched} of them match", flush=True)


if __name__ == "__main__":
    main()
