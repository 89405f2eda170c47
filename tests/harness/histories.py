"""Random git histories, and what history should say of them, worked out naively."""

import os
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .program import run

REGULAR, EXECUTABLE, SYMLINK = 0o100644, 0o100755, 0o120000
# The bytes around the slash make the order of paths differ from that of names.
NAMES = [b"a", b"a.b", b"a b", b"a0", b"b", "\u00e9".encode(), b'q"\t']
WORDS = [b"needle", b"Needle", b"needles", b"hay", b"aaaa", b"\n", b"\n", b" "]

Files = dict[bytes, tuple[int, bytes]]  # path: mode and content


class Snapshot(NamedTuple):
    name: bytes
    files: Files
    before: Files  # those of its predecessor


def within(path: bytes, ancestor: bytes) -> bool:
    return not ancestor or (path + b"/").startswith(ancestor + b"/")


def _change(generator: random.Random, files: Files) -> None:
    path = b"/".join(generator.choices(NAMES, k=generator.randint(1, 3)))
    text = b"".join(generator.choices(WORDS, k=generator.choice([0, 5, 40])))
    old = generator.choice(sorted(files)) if files else None
    action = generator.choice("add add add edit edit binary mode type delete rename".split())
    if old is None or action == "add":
        entry = (REGULAR, text)
    elif action == "delete":
        del files[old]
        return
    elif action == "rename":
        entry = files.pop(old)
    else:
        path, (mode, content) = old, files[old]
        if mode == SYMLINK and action != "type":
            entry = (SYMLINK, content + b"x")
        else:
            entry = {"edit": (mode, content[:20] + text + content[20:]),
                     "binary": (mode, content + b"\0needle"),
                     "mode": (REGULAR + EXECUTABLE - mode, content),
                     "type": (REGULAR if mode == SYMLINK else SYMLINK, b"needle")}[action]
    for other in [other for other in files if within(other, path) or within(path, other)]:
        del files[other]
    files[path] = entry


def random_repository(path: Path, seed: int, commits: int = 24) -> Path:
    """Has merges, and commits of one time. Commit n has the tag v<n>."""
    generator = random.Random(seed)
    trees: list[Files] = []
    tips: list[int] = []
    stream = b""
    for number in range(commits):
        parents = [generator.choice([*tips, generator.randrange(number)])] if number else []
        others = [tip for tip in tips if tip not in parents]
        parents += others if number == commits - 1 or generator.random() < 0.3 else []
        tips = [tip for tip in tips if tip not in parents] + [number]
        files = dict(trees[parents[0]]) if parents else {}
        for _ in range(generator.randint(0, 5) if number else 15):
            _change(generator, files)
        trees.append(files)

        message = b"Change %d\n\nThe body.\n" % number
        stream += b"commit refs/heads/main\nmark :%d\ncommitter A <a@b> %d +0100\ndata %d\n%s" % (
            number + 1, 1_700_000_000 + number // 4, len(message), message)
        for index, parent in enumerate(parents):
            stream += b"%s :%d\n" % (b"merge" if index else b"from", parent + 1)
        stream += b"deleteall\n"
        for name, (mode, content) in files.items():
            stream += b"M %o inline %s\ndata %d\n%s\n" % (mode, name, len(content), content)
        stream += b"reset refs/tags/v%d\nfrom :%d\n" % (number, number + 1)
    run("git", "init", "--quiet", "--bare", "--initial-branch=main", path)
    run("git", "-C", path, "fast-import", "--quiet", input=stream)
    return path


def git(repository: Path, *arguments: str | bytes, stdin: bytes = b"") -> bytes:
    return run("git", "-C", repository, "-c", "core.quotePath=false", "-c", "safe.directory=*",
               *arguments, input=stdin).stdout


def files_of(repository: Path, revision: str | bytes) -> Files:
    entries = [entry.split(b"\t", 1) for entry in
               git(repository, "ls-tree", "-rz", revision).split(b"\0")[:-1]]
    blobs = git(repository, "cat-file", "--batch",
                stdin=b"".join(about.split()[2] + b"\n" for about, _ in entries))
    files, at = {}, 0
    for about, path in entries:
        start = blobs.index(b"\n", at) + 1
        at = start + int(blobs[at:start].split()[2]) + 1
        files[path] = (int(about.split()[0], 8), blobs[start:at - 1])
    return files


def files_in(directory: Path) -> Files:
    files = {}
    for path in directory.rglob("*"):
        name = os.fsencode(path.relative_to(directory))
        if path.is_symlink():
            files[name] = (SYMLINK, os.fsencode(os.readlink(path)))
        elif path.is_file():
            files[name] = (path.stat().st_mode, path.read_bytes())
    return files


def versions(snapshots: list[Snapshot], path: bytes) -> Iterator[tuple[bytes, bytes]]:
    for name, *sides in snapshots:
        after, before = ({key: side[key] for key in side if within(key, path)} for side in sides)
        if after != before:
            yield name, b"M" if after and before else b"A" if after else b"D"


def shifts(snapshots: list[Snapshot], count: Callable[[bytes], int], path: bytes = b"") -> bytes:
    """What `log -S` should print, given the number of hits in a text."""
    lines = b""
    for name, *sides in snapshots:
        after, before = (sum(count(text) for key, (mode, text) in side.items()
                             if mode != SYMLINK and within(key, path)) for side in sides)
        if after != before:
            lines += b"%s\t%d\t%d\n" % (name, before, after)
    return lines
