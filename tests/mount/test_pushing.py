"""Small files that the daemon sends to the page cache ahead of a sweep."""

import ctypes
import errno
import mmap
import os
import random
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from harness import create, is_mounted, random_text, run, wait_until, write_tree
from harness.mounts import PATIENCE
from mounted import drop_pages, needs_root

pytestmark = needs_root  # for others it depends on the system whether anything is pushed

LIBC = ctypes.CDLL(None)
GENERATOR = random.Random(3)
TEXT = random_text(GENERATOR, 200_000)
SIZES = [1, 700, 4095, 4096, 4097, 8192, 9000, 20_000]
TREE = {f"{number // 40:02}/{number % 40:02}":
        (b"%d" % number + TEXT[number:])[:SIZES[number % len(SIZES)]] for number in range(800)}
TREE |= {"05/10": GENERATOR.randbytes(30_000), "06/10": TEXT[:128 << 10], "07/10": TEXT,
         "08/10": bytes(100_000), "09/10": b"linked", "09/12": b"linked"}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    source = write_tree(tmp_path_factory.mktemp("pushing") / "source", TREE)
    (source / "09/12").unlink()
    os.link(source / "09/10", source / "09/12")
    return create(source.with_suffix(".esp"), source)


def is_cached(path):
    """Whether the kernel has the first page. Reads nothing."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 1, access=mmap.ACCESS_COPY) as page:
        answer = ctypes.c_ubyte()
        assert LIBC.mincore(ctypes.byref(ctypes.c_char.from_buffer(page)), ctypes.c_size_t(1),
                            ctypes.byref(answer)) == 0
        return answer.value & 1


def cached(mnt):
    return {name for name in TREE if is_cached(mnt / name)}


def list_all(mnt):
    run("find", mnt.path, "-ls")


def count_misses(mnt, names):
    misses = 0
    for name in names:
        misses += not is_cached(mnt / name)
        assert (mnt / name).read_bytes() == TREE[name], name
    return misses


@pytest.mark.parametrize("backwards", [False, True])
def test_a_sweep_finds_most_files_waiting(mount, archive, backwards):
    mnt = mount(archive)
    list_all(mnt)
    assert count_misses(mnt, sorted(TREE, reverse=backwards)) < len(TREE) / 8
    assert mnt.log() == ""


@pytest.mark.parametrize("names", [
    [], ["03/20"], ["03/20", "03/21", "03/22"], [name for name in TREE if name.endswith("/20")]],
    ids=["none", "one", "three", "one of each directory"])
def test_nothing_is_pushed_for_a_reader_of_few_files(mount, archive, names):
    mnt = mount(archive)
    list_all(mnt)
    count_misses(mnt, names)
    assert cached(mnt) == set(names)


def test_pushing_ends_when_the_reader_turns_selective(mount, archive):
    mnt = mount(archive)
    list_all(mnt)
    count_misses(mnt, sorted(TREE)[:40])
    count_misses(mnt, [name for name in TREE if name.endswith("/20")])
    assert {name for name in cached(mnt) if name.startswith("19/")} == {"19/20"}


def sweep_by_listings(mnt, directories):
    """As `grep -r` goes. Returns the misses in each directory."""
    return [count_misses(mnt, [f"{directory}/{name}" for name in os.listdir(mnt / directory)])
            for directory in directories]


def test_a_sweep_that_lists_as_it_goes_finds_whole_directories_waiting(mount, archive):
    mnt = mount(archive)
    misses = sweep_by_listings(mnt, sorted(os.listdir(mnt.path)))
    assert misses.count(0) > len(misses) / 3, misses
    assert mnt.log() == ""


def test_listing_after_a_sweep_soon_pushes_nothing(mount, archive):
    mnt = mount(archive)
    sweep_by_listings(mnt, ["00", "01"])
    for directory in sorted(os.listdir(mnt.path)):
        os.listdir(mnt / directory)
    assert max(cached(mnt)) < "10"


def test_a_sweep_without_a_listing(mount, archive):
    mnt = mount(archive)
    assert run("cat", *TREE, cwd=mnt).stdout == b"".join(TREE.values())
    assert mnt.log() == ""


@pytest.mark.parametrize("harm", ["flip", "overwrite"])
def test_damage_is_not_pushed(mount, archive, tmp_path, harm):
    copy = tmp_path / "copy.esp"
    data = archive.read_bytes()
    copy.write_bytes(data)
    mnt = mount(copy) if harm == "overwrite" else None
    if mnt:
        list_all(mnt)
        count_misses(mnt, sorted(TREE)[:200])
    with open(copy, "r+b") as file:
        file.seek(data.index(TREE["05/10"][15_000:15_032]))
        file.write(b"harm")
    if not mnt:
        mnt = mount(copy)
        list_all(mnt)

    failed = []
    for name in sorted(TREE):
        try:
            assert (mnt / name).read_bytes() == TREE[name], name
        except OSError as error:
            assert error.errno == errno.EIO
            failed.append(name)
    assert "05/10" in failed and "05/10" in mnt.log()
    assert harm == "overwrite" or failed == ["05/10"]


def sweep_twice(mnt, backwards):
    names = sorted(TREE, reverse=backwards)
    for _ in range(2):
        for name in names:
            assert (mnt / name).read_bytes() == TREE[name], name
        for name in names:
            drop_pages(mnt / name)


@pytest.mark.threads
def test_sweeps_that_cross(mount, archive):
    mnt = mount(archive)
    list_all(mnt)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: sweep_twice(mnt, number % 2), range(4)))
    assert mnt.log() == ""


class Reader:
    """A cat of every file, in an order of its own within each directory. It waits to be let go."""

    def __init__(self, mnt, generator):
        self.names = sorted(TREE, key=lambda name: (name[:2], generator.random()))
        self.output = tempfile.TemporaryFile()
        self.process = subprocess.Popen(
            ["sh", "-c", 'read -r _; exec cat "$@"', "sh", *self.names], cwd=mnt,
            stdin=subprocess.PIPE, stdout=self.output, stderr=subprocess.DEVNULL)

    def check(self):
        status = self.process.wait(PATIENCE)
        with self.output:
            self.output.seek(0)
            data = self.output.read()
        expected = b"".join(TREE[name] for name in self.names)
        assert data == expected if status == 0 else len(data) < len(expected)


def freeze(mnt):
    """Stops the daemon. Returns whether a thread is left waiting in the kernel."""
    def states():
        found = set()
        for task in Path(f"/proc/{mnt.process.pid}/task").iterdir():
            with suppress(OSError):
                found.add((task / "stat").read_text().rpartition(")")[2].split()[0])
        return found

    mnt.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: states() <= {"T", "D"}, "the daemon to stop")
    if "D" not in states():
        return False
    time.sleep(0.05)
    return "D" in states()


def catch_waiting_push(mount, archive):
    """A stopped daemon, one of whose pushes waits for a read of the same page, and its readers."""
    generator = random.Random(1)
    for _ in range(50):
        mnt = mount(archive, "auto_unmount")
        list_all(mnt)
        readers = [Reader(mnt, generator) for _ in range(8)]
        for reader in readers:
            reader.process.stdin.close()
        while any(reader.process.poll() is None for reader in readers):
            if freeze(mnt):
                return mnt, readers
            mnt.process.send_signal(signal.SIGCONT)
            time.sleep(0.0005)
        for reader in readers:
            reader.check()
        mnt.close()
    pytest.fail("no push ever met a read")


@pytest.mark.threads
@pytest.mark.parametrize("end", ["SIGTERM", "SIGKILL", "--lazy", "--force"])
def test_the_end_comes_amid_a_push(mount, archive, end):
    mnt, readers = catch_waiting_push(mount, archive)
    if end.startswith("SIG"):
        mnt.process.send_signal(signal.Signals[end])
    else:
        run("umount", "--no-canonicalize", "--internal-only", end, mnt.path, status=None)
    mnt.process.send_signal(signal.SIGCONT)

    assert mnt.process.wait(PATIENCE) == (-signal.SIGKILL if end == "SIGKILL" else 0)
    for reader in readers:
        reader.check()
    if end != "--force":
        wait_until(lambda: not is_mounted(mnt.path), "the mount to go")
