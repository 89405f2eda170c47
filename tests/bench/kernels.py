"""The rows on the size of two kernel releases, however they come into the archive."""

import json
import os
import random
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

from harness import ESPFS, espfs

from .lab import Lab
from .measure import check, cost, timed
from .report import Figure, megabytes, seconds

LIMIT = 490e6


def _figures(lab: Lab, how: str, archive: Path, elapsed: float,
             names: Mapping[str, str] | None = None) -> Iterator[Figure]:
    """`names` has the path in the archive of each file whose path in the corpus is another."""
    files = lab.files("kernels")
    info = json.loads(espfs("info", "--json", archive).stdout)
    check((info["files"], info["bytes"]) == (len(files), sum(files.values())), info)
    for path in random.Random(how).sample(list(files), lab.samples(50)):
        check(espfs("cat", archive, (names or {}).get(path, path)).stdout
              == (lab.tree("kernels") / path).read_bytes(), path)
    yield Figure(f"size, kernels, {how}", megabytes, archive.stat().st_size, "limit", LIMIT, 1)
    yield Figure(f"time to pack kernels, {how}", seconds, elapsed)


def default(lab: Lab) -> Iterator[Figure]:
    yield from _figures(lab, "default `--memory`", lab.archive("kernels"),
                        lab.creation("kernels").seconds)


def tight(lab: Lab) -> Iterator[Figure]:
    with lab.workspace() as work:
        spent = cost(ESPFS, "create", "--memory", "512M", work / "a.esp", lab.warm_tree("kernels"))
        yield from _figures(lab, "`--memory 512M`", work / "a.esp", spent.seconds)
    yield Figure("create `--memory 512M`, kernels, peak memory", megabytes, spent.peak,
                 "limit", 512 << 20, 1)


def added(lab: Lab) -> Iterator[Figure]:
    """The corpus linux is 6.1, so a copy of its archive is the start."""
    with lab.workspace() as work:
        shutil.copyfile(lab.archive("linux"), work / "a.esp")
        elapsed, _ = timed(ESPFS, "add", work / "a.esp", lab.warm_tree("kernels") / "6.12")
        yield from _figures(lab, "6.12 added to 6.1", work / "a.esp", elapsed,
                            {f"6.1/{path}": path for path in lab.files("linux")})


def streamed(lab: Lab) -> Iterator[Figure]:
    tree = lab.warm_tree("kernels")
    with lab.workspace() as work:
        with subprocess.Popen(["tar", "c", "6.1", "6.12"], cwd=tree, stdout=subprocess.PIPE) as tar:
            elapsed, _ = timed(ESPFS, "create", "--unpack", work / "a.esp", "-", stdin=tar.stdout)
        check(tar.returncode == 0, "tar")
        yield from _figures(lab, "as a tar stream", work / "a.esp", elapsed)


def scrambled(lab: Lab) -> Iterator[Figure]:
    """Sources are read in the order of their names, so random names make a random order."""
    tree = lab.warm_tree("kernels")
    generator = random.Random("scrambled")
    names = {path: f"scrambled/{generator.getrandbits(8):02x}/{generator.getrandbits(64):016x}"
             for path in lab.files("kernels") if path.startswith("6.12/")}
    with lab.workspace() as work:
        for directory in range(256):
            (work / f"scrambled/{directory:02x}").mkdir(parents=True)
        for path, name in names.items():
            os.link(tree / path, work / name)
        elapsed, _ = timed(ESPFS, "create", work / "a.esp", tree / "6.1", work / "scrambled")
        yield from _figures(lab, "6.12 scrambled", work / "a.esp", elapsed, names)
