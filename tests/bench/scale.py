"""Checks espfs on 12 GiB of data and on a million files. Takes about 15 GB of disk, 5 GB of
/dev/shm, and scratch space in $TMPDIR, by default /var/tmp, for the data in compressed form."""

import argparse
import json
import random
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import ESPFS, espfs

from . import report
from .lab import DEFAULT_CACHE, TMPFS
from .measure import WrongAnswer, check, check_same_tree, cost, mounted, read_all, timed
from .report import Figure, megabytes, seconds

GIB = 1 << 30
PAGE = 4096
LETTERS = bytes(b"ACGT"[byte % 4] for byte in range(256))
# A mark lies across every page boundary. A file is cut into chunks after a newline if there is one
# within 1 KiB, so about a fourth of the cuts, and of the seams between segments, are inside a mark.
BEFORE, AFTER = b"<across a\n", b"boundary>"
FAR_MARK = b"<far into the file>"


def write_sequence(path: Path, size: int, base_size: int) -> None:
    """Random DNA, in groups of four versions of one base: an edit in every 16 pages sets a version
    apart from the last. So the file is compressible, and yet its grammar keeps growing."""
    generator = random.Random(path.name)
    with open(path, "wb") as file:
        for version, start in enumerate(range(0, size, base_size)):
            if version % 4 == 0:
                text = bytearray(generator.randbytes(base_size).translate(LETTERS))
                for page in range(0, base_size, PAGE):
                    text[page:page + len(AFTER)] = AFTER
                    text[page + PAGE - len(BEFORE):page + PAGE] = BEFORE
            for page in range(0, base_size, 16 * PAGE):
                place = page + generator.randrange(len(AFTER), PAGE - len(BEFORE))
                text[place] = generator.choice(b"acgt")
            file.write(text[:size - start])


def large_files(scratch: Path, factor: float) -> Iterator[Figure]:
    def scaled(size: int) -> int:
        return max(1, round(size * factor / PAGE)) * PAGE

    tree, archive, root = scratch / "large", scratch / "large.esp", scratch / "mnt"
    tree.mkdir()
    sizes = {"a": scaled(7 * GIB), "b": scaled(5 * GIB)}
    for name, size in sizes.items():
        write_sequence(tree / name, size, scaled(32 << 20))
    far = scaled(6 * GIB) + PAGE // 2
    with open(tree / "a", "r+b") as file:
        file.seek(far)
        file.write(FAR_MARK)

    memory = max(scaled(2 * GIB), 32 << 20)
    creation = cost(ESPFS, "create", "--memory", memory, archive, tree)
    segments = json.loads(espfs("info", "--json", archive).stdout)["segments"]
    check(segments > len(sizes), f"with {segments} segments, no file need have a seam")
    with mounted(archive, root):
        reading, _ = timed("diff", "-rq", root, tree)
        searching, found = timed("cat", root / ".query" / FAR_MARK.decode() / ".offsets")
        check(found == b"a:%d\n" % far, found)
        marks = (root / ".query" / (BEFORE + AFTER).decode() / ".offsets").read_text()
        check(marks == "".join(f"{name}:{page - len(BEFORE)}\n" for name, size in sizes.items()
                               for page in range(PAGE, size, PAGE)), "the marks across seams")
    plain = read_all(tree)
    total = sum(sizes.values())
    yield Figure(f"size, in {segments} segments", megabytes, archive.stat().st_size,
                 "input", total, None)
    yield Figure("create, peak memory", megabytes, creation.peak, "`--memory`", memory, 1)
    for measure, elapsed in (("create", creation.seconds), ("`diff -r` with the input", reading),
                             (f"find the pattern at byte {far:,}", searching)):
        yield Figure(measure, seconds, elapsed, "`cat` of the input", plain, None)


def write_small_files(tree: Path, count: int) -> list[str]:
    """A fifth of them in one directory, the others a thousand to each. No two are equal."""
    generator = random.Random(count)
    paths = [f"wide/file{number}" if number < count // 5 else f"d{number // 1000}/file{number}"
             for number in range(count)]
    for directory in {path.partition("/")[0] for path in paths}:
        (tree / directory).mkdir(parents=True)
    for path in paths:
        (tree / path).write_text(f"name = {path}\nvalue = {generator.getrandbits(64)}\n")
    return paths


def measure_small_files(tree: Path, scratch: Path,
                        count: int) -> list[tuple[str, report.Unit, float]]:
    archive, root = scratch / f"{count}.esp", scratch / "mnt"
    paths = write_small_files(tree, count)
    creation = cost(ESPFS, "create", archive, tree)
    listings = [cost(ESPFS, "ls", "-R", archive) for _ in range(5)]
    check(len(espfs("ls", archive, "wide").stdout.splitlines()) == count // 5, "espfs ls")
    walks = []
    for _ in range(5):
        with mounted(archive, root):
            walking, found = timed("find", root, "-type", "f", "-printf", r"%P\n")
            check(sorted(found.decode().splitlines()) == sorted(paths), "find")
            last = paths[-1].partition("/")[0]
            check_same_tree(root / last, tree / last)
        walks.append(walking)
    return [("create", seconds, creation.seconds),
            ("create, peak memory", megabytes, creation.peak),
            ("`espfs ls -R`, median of 5", seconds, median(each.seconds for each in listings)),
            ("`espfs ls -R`, peak memory", megabytes, max(each.peak for each in listings)),
            ("`find` on the mount, median of 5", seconds, median(walks))]


def many_files(scratch: Path, factor: float) -> Iterator[Figure]:
    count = round(1_000_000 * factor)
    # On a disk, the kernel may keep the pages of the tenth and drop those of the whole.
    with tempfile.TemporaryDirectory(dir=TMPFS, prefix="espfs-scale-") as trees:
        tenth = measure_small_files(Path(trees, "tenth"), scratch, count // 10)
        whole = measure_small_files(Path(trees, "whole"), scratch, count)
    for (measure, unit, large), (_, _, small) in zip(whole, tenth):
        yield Figure(f"{count:,} files: {measure}", unit, large, "a tenth of them", small, 10)


def main() -> None:
    parts = {"large": large_files, "many": many_files}
    parser = argparse.ArgumentParser(prog="bench.scale", description=__doc__)
    parser.add_argument("--only", choices=parts, help="the large files, or the many")
    parser.add_argument("--factor", type=float, default=1, help="scales sizes and --memory")
    parser.add_argument("--scratch", type=Path, default=DEFAULT_CACHE, metavar="DIR",
                        help="where to work (default: %(default)s)")
    parser.add_argument("--update", action="store_true", help="write the figures to README.md")
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory(dir=arguments.scratch, prefix="scale-") as scratch:
            try:
                text = report.figure_table(list(parts[name](Path(scratch), arguments.factor)))
            except WrongAnswer as error:
                sys.exit(f"bench.scale: {name}: wrong answer: {error}")
        print(text, flush=True)
        if arguments.update:
            report.update_page(name, text)


if __name__ == "__main__":
    main()
