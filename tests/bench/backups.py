"""The rows on nightly backups, beside borg and restic. Their caches are in the scratch space."""

import random
import resource
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from harness import ESPFS, espfs, run, write_tree
from harness.program import Argument

from .home import MB, Home
from .lab import Lab
from .measure import check, check_same_tree, cost, timed
from .report import Figure, megabytes, seconds

NIGHTS = 30


@dataclass(frozen=True)
class Night:
    seconds: float
    processor: float
    written: int  # to the repository, to caches and to temporary files alike


def _written() -> int:
    """What this process, and the children that it has waited for, have passed to write calls."""
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def _processor() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class Repository:
    def __init__(self, lab: Lab, tool: str) -> None:
        self.tool = tool
        self.path = lab.scratch / f"home-{tool}"
        self._environment = {"RESTIC_PASSWORD": "bench",
                             "BORG_BASE_DIR": str(lab.scratch / "borg-base")}
        if tool == "borg":
            run("borg", "init", "--encryption=none", self.path, env=self._environment)
        elif tool == "restic":
            run("restic", "init", "-r", self.path, env=self._environment)

    def back_up(self, tree: Path, name: str) -> Night:
        commands: dict[str, list[Argument]] = {
            "espfs": [ESPFS, "add", "--create", self.path, tree, "--as", name],
            "borg": ["borg", "create", "-C", "zstd", f"{self.path}::{name}", tree],
            "restic": ["restic", "backup", "-r", self.path, tree],
        }
        written, processor = _written(), _processor()
        elapsed, _ = timed(*commands[self.tool], env=self._environment)
        return Night(elapsed, _processor() - processor, _written() - written)

    def size(self) -> int:
        return sum(path.stat().st_size for path in [self.path, *self.path.rglob("*")]
                   if path.is_file())


def _settle() -> None:
    """No tool trusts a file that changed a moment ago, and none did so just before a real night."""
    time.sleep(0.1)


def nights(lab: Lab) -> Iterator[Figure]:
    home = Home(lab, lab.scratch / "home")
    ours, borg, restic = tools = [Repository(lab, tool) for tool in ("espfs", "borg", "restic")]
    spent: dict[Repository, list[Night]] = {tool: [] for tool in tools}
    count = 6 if lab.quick else NIGHTS
    for night in range(count):
        if night > 0:
            home.pass_a_day()
        _settle()
        for tool in tools:
            spent[tool].append(tool.back_up(home.root, f"night-{night}"))

    espfs("verify", ours.path)
    espfs("extract", ours.path, lab.scratch / "restored", f"night-{count - 1}")
    check_same_tree(lab.scratch / f"restored/night-{count - 1}", home.root)
    shutil.rmtree(lab.scratch / "restored")

    for peer in (restic, borg):
        yield Figure(f"bytes written in {count} nights, home", megabytes,
                     sum(night.written for night in spent[ours]), peer.tool,
                     sum(night.written for night in spent[peer]), 1.5 if peer is restic else None)
    for peer in (borg, restic):
        yield Figure(f"processor time in {count} nights, home", seconds,
                     sum(night.processor for night in spent[ours]), peer.tool,
                     sum(night.processor for night in spent[peer]), 1.5 if peer is borg else None)
    for peer in (restic, borg):
        yield Figure(f"size after {count} nights, dead space included, home", megabytes,
                     ours.size(), peer.tool, peer.size(), 0.6 if peer is restic else None)

    idle = [[tool.back_up(home.root, f"idle-{night}") for night in range(3)]
            for tool in (ours, borg)]
    yield Figure("bytes written in a night with no change, home", megabytes,
                 median(night.written for night in idle[0]), "limit", MB, 1)
    yield Figure("time of a night with no change, home", seconds,
                 median(night.seconds for night in idle[0]), "borg",
                 median(night.seconds for night in idle[1]), 1)
    for tool in (borg, restic):
        shutil.rmtree(tool.path)
    shutil.rmtree(home.root)


def insertion(lab: Lab) -> Iterator[Figure]:
    generator = random.Random("insertion")
    video = generator.randbytes((4 if lab.quick else 40) * MB)
    tree, archive = lab.scratch / "video", lab.scratch / "video.esp"
    sizes = []
    for night in range(6):
        espfs("add", "--create", archive, write_tree(tree, {"video": video}), "--as", night)
        check(espfs("cat", archive, f"{night}/video").stdout == video, "espfs cat")
        sizes.append(archive.stat().st_size)
        place = generator.randrange(len(video))
        video = video[:place] + generator.randbytes(101) + video[place:]
    yield Figure(f"worst growth for 101 bytes inserted in {len(video) // MB} MB of random bytes",
                 megabytes, max(after - before for before, after in zip(sizes, sizes[1:])),
                 "limit", 256_000, 1)


def many_snapshots(lab: Lab) -> Iterator[Figure]:
    """Each of the two is the median of several tries on copies of the archive."""
    files, last = (1000, 30) if lab.quick else (10_000, 300)
    tree = write_tree(lab.scratch / "many", {f"{number % 30}/{number % 700}/file-{number}.txt":
                                             f"number {number}\n" for number in range(files)})
    archive, saved = lab.scratch / "many.esp", lab.scratch / "many-saved.esp"
    costs = {}
    _settle()
    for night in range(1, last + 1):
        add: list[Argument] = ["add", "--create", archive, tree, "--as", f"night-{night}"]
        if night not in (2, last):
            espfs(*add)
            continue
        archive.rename(saved)
        tries = []
        for _ in range(7):
            shutil.copyfile(saved, archive)
            run("sync", archive)
            tries.append(cost(ESPFS, *add))
        costs[night] = median(one.seconds for one in tries), median(one.peak for one in tries)
    espfs("verify", archive)
    measure = f"the {last}th unchanged snapshot of {files:,} files"
    yield Figure(f"time of {measure}", seconds, costs[last][0], "the 2nd", costs[2][0], 1.5)
    yield Figure(f"memory of {measure}", megabytes, costs[last][1], "the 2nd", costs[2][1], 1.5)
