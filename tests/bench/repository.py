"""The corpus `history`: a generated git repository, or the one that $GIT names.

A project of C-like files grows from 200 files to about 700. A commit edits a few of them, and some
far more often than others. Every tenth change is made on a branch and merged.
"""

import os
import random
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness import run

from .lab import Lab

SYLLABLES = [a + b + c for a in "bcdfghklmnprstvw" for b in "aeiou" for c in ("", "n", "r", "st")]
STATEMENTS = ["    {0} = {1}({2}, {3});\n", "    if ({0} < {1}->{2})\n        return {3};\n",
              "    /* The {0} of each {1} is {2}. */\n", "    {0}->{1} += sizeof({2});\n",
              "    for (i = 0; i < {0}; i++)\n        {1}[i] = {2}(i);\n"]


class Project:
    def __init__(self) -> None:
        self.random = random.Random("history")
        self.names = [self.word(2) for _ in range(300)]
        tops = [self.word(2) for _ in range(8)]
        self.directories = tops + [f"{self.random.choice(tops)}/{self.word(2)}" for _ in range(32)]
        self.files: dict[str, list[str]] = {}  # the functions of each

    def word(self, syllables: int) -> str:
        return "".join(self.random.choices(SYLLABLES, k=syllables))

    def skewed(self, count: int) -> int:
        return int(count * self.random.random() ** 3)

    def statement(self) -> str:
        return self.random.choice(STATEMENTS).format(
            *(self.names[self.skewed(len(self.names))] for _ in range(4)))

    def function(self) -> str:
        self.names.append(f"{self.word(2)}_{self.word(2)}")
        body = "".join(self.statement() for _ in range(self.random.randint(2, 20)))
        return f"int {self.names[-1]}(void)\n{{\n{body}}}\n\n"

    def write(self, path: str) -> str:
        text = "".join(self.files[path])
        return f"M 644 inline {path}\ndata {len(text)}\n{text}\n"

    def new_file(self, functions: list[str]) -> str:
        path = f"{self.random.choice(self.directories)}/{self.word(3)}.c"
        self.files[path] = functions or [self.function() for _ in range(2 + self.skewed(80))]
        return self.write(path)

    def change(self) -> str:
        """One change, as commands of git fast-import."""
        path = list(self.files)[self.skewed(len(self.files))]
        functions, luck = self.files[path], self.random.random()
        at = self.random.randrange(len(functions))
        if luck < 0.03:
            return self.new_file([])
        if luck < 0.04:
            del self.files[path]
            return f"D {path}\n" + (self.new_file(functions) if luck < 0.035 else "")
        if luck < 0.2:
            functions.insert(at, self.function())
        elif luck < 0.3 and len(functions) > 2:
            del functions[at]
        else:
            functions[at] = functions[at].replace(";\n", ";\n" + self.statement(), 1)
        return self.write(path)


def _commands(commits: int, tags: int) -> Iterator[str]:
    project = Project()
    changes = ""
    for mark in range(1, commits + 1):
        merge = mark % 11 == 0
        if mark == 1:
            changes = "".join(project.new_file([]) for _ in range(200))
        elif not merge:
            changes = "".join(project.change() for _ in range(1 + project.skewed(5)))
        message = f"{'Merge' if merge else 'Change'} the {project.word(3)} of {project.word(2)}\n"
        yield (f"commit refs/heads/main\nmark :{mark}\n"
               f"committer A <a@example.org> {1_300_000_000 + 40_000 * mark} +0000\n"
               f"data {len(message)}\n{message}"
               + (f"from :{mark - 2}\nmerge :{mark - 1}\n" if merge else "") + changes)
        release = mark * tags // commits
        if release > (mark - 1) * tags // commits:
            yield f"reset refs/tags/v{release // 20}.{release % 20}\nfrom :{mark}\n"


def _generate(path: Path, commits: int, tags: int) -> None:
    partial = path.with_suffix(".part")
    shutil.rmtree(partial, ignore_errors=True)
    run("git", "init", "--quiet", "--bare", "--initial-branch=main", partial)
    with subprocess.Popen(["git", "-C", partial, "-c", "core.compression=1", "fast-import",
                           "--quiet"], stdin=subprocess.PIPE, text=True) as importer:
        assert importer.stdin
        importer.stdin.writelines(_commands(commits, tags))
    assert importer.returncode == 0, "git fast-import failed"
    # As a clone would be: fast-import's own pack has poor deltas.
    run("git", "-C", partial, "repack", "-adfq")
    run("git", "-C", partial, "pack-refs", "--all")
    partial.rename(path)


def repository(lab: Lab) -> Path:
    if os.environ.get("GIT"):
        return Path(os.environ["GIT"]).resolve()
    path = lab.cache / "history.git"
    if not path.exists():
        _generate(path, *((1000, 30) if lab.quick else (10_000, 300)))
    return path
