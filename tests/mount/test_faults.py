"""Damage, archives that change under a mount, and queries that are cut off."""

import errno
import os
import random
import signal
import subprocess
import time

import pytest

from harness import create, is_mounted, naive_search, random_text, run, wait_until, write_tree
from harness.mounts import PATIENCE
from mounted import (SLOW_PATTERN, SLOW_TEXT, fails_with, needs_root, offsets, processor_time,
                     query)

GENERATOR = random.Random(1)
TREE = {f"dir{number % 3}/{number}": GENERATOR.randbytes(80_000) if number % 2
        else random_text(GENERATOR, 30_000) for number in range(12)}


def count_failures(mnt):
    """Reads and searches everything. Each answer must be right, or EIO."""
    checks = [lambda path=path: (mnt / path).read_bytes() == TREE[path] for path in TREE]
    checks.append(lambda: offsets(query(mnt, "abc")) == naive_search(TREE, b"abc"))
    checks.append(lambda: os.listdir(mnt) == ["dir0", "dir1", "dir2"])
    failures = 0
    for check in checks:
        try:
            assert check()
        except OSError as error:
            assert error.errno == errno.EIO
            failures += 1
    assert mnt.process.poll() is None
    return failures


def test_damage_spares_the_other_files(make_archive, mount):
    archive = make_archive(TREE)
    data = bytearray(archive.read_bytes())
    data[data.index(TREE["dir1/1"][40_000:40_032])] ^= 1
    archive.write_bytes(data)
    mnt = mount(archive)
    with fails_with(errno.EIO):
        (mnt / "dir1/1").read_bytes()
    assert "dir1/1" in mnt.log() and str(archive) in mnt.log()
    assert count_failures(mnt) == 2


@pytest.mark.parametrize("change", ["truncate", "halve", "overwrite", "replace", "delete"])
def test_archive_changes_under_the_mount(mount, tmp_path, change):
    mnt = mount(TREE)
    assert (mnt / "dir0/0").read_bytes() == TREE["dir0/0"]
    other = create(tmp_path / "other.esp", write_tree(
        tmp_path / "other", {path: data[::-1] for path, data in TREE.items()}))
    if change == "overwrite":
        with open(mnt.archive, "r+b") as file:
            file.write(other.read_bytes())
    elif change == "replace":
        other.rename(mnt.archive)
    elif change == "delete":
        mnt.archive.unlink()
    else:
        os.truncate(mnt.archive, mnt.archive.stat().st_size // 2 if change == "halve" else 0)
    intact = change in ("replace", "delete")
    assert (count_failures(mnt) == 0) == (mnt.log() == "") == intact


@pytest.fixture
def busy(mount):
    """A mount, and a process that waits for a long query in it."""
    mnt = mount({"slow": SLOW_TEXT, "dir/quick": "word"})
    idle = processor_time(mnt)
    with subprocess.Popen(["cat", query(mnt, SLOW_PATTERN, "-P") / ".count"],
                          stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as client:
        try:
            wait_until(lambda: processor_time(mnt) > idle + 0.1, "the search")
            yield mnt, client
        finally:
            client.kill()


@pytest.mark.threads
def test_interrupted_query_ends_and_holds_nothing_up(busy):
    mnt, client = busy
    assert (mnt / "dir/quick").read_text() == "word"
    assert (query(mnt, "wo.d", "-P") / ".count").read_text() == "1\n"
    assert client.poll() is None
    client.send_signal(signal.SIGTERM)
    assert client.wait(1) == -signal.SIGTERM

    def is_idle():
        before = processor_time(mnt)
        time.sleep(0.2)
        return processor_time(mnt) == before
    wait_until(is_idle, "the search to be given up")
    assert mnt.log() == ""


def test_query_outlasts_a_stream_of_signals(mount):
    mnt = mount({"slow": SLOW_TEXT[:16 * 20] + b"a b\n"})
    previous = signal.signal(signal.SIGUSR1, lambda *_: None)
    with subprocess.Popen(["sh", "-c", "while kill -USR1 $PPID; do sleep 0.01; done"]) as pest:
        try:
            assert (query(mnt, SLOW_PATTERN, "-P") / ".count").read_text() == "1\n"
        finally:
            pest.kill()
    signal.signal(signal.SIGUSR1, previous)


@pytest.mark.threads
def test_sigterm_during_a_query(busy):
    mnt, client = busy
    mnt.process.terminate()
    assert mnt.process.wait(PATIENCE) == 0
    assert not is_mounted(mnt.path)
    assert (client.wait(PATIENCE), client.stdout.read()) == (1, b"")


@needs_root
@pytest.mark.parametrize("how", ["--lazy", "--force"])
def test_umount_during_a_query(busy, how):
    mnt, client = busy
    assert b"busy" in run("umount", mnt.path, status=32).stderr
    run("umount", how, mnt.path, status=None)
    if how == "--lazy":
        client.terminate()
    assert client.wait(PATIENCE) != 0
    assert mnt.process.wait(PATIENCE) == 0
