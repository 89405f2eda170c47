"""Whatever stops a command that writes a new file, the old archive stays whole and no other file is
left. test_crashes.py has the same for appending."""

import os
import random
import re
import resource
import signal
import subprocess
from collections import Counter
from functools import partial

import pytest

from harness import create, espfs, espfs_fails, random_tree, read_files, run, write_tree
from sources import needs_root, traced

# Every call by which the outcome could differ.
CALLS = "write,pwrite64,fsync,fchmod,linkat,renameat,renameat2,unlinkat,flock"


class Job:
    """A command that writes `archive`, alone in its directory, and can be started afresh."""

    def __init__(self, kind, tmp_path):
        self.directory = write_tree(tmp_path / "disk", {})
        self.archive = self.directory / "a.esp"
        noise = random.Random(1).randbytes(300_000)
        source = write_tree(tmp_path / "new", {**random_tree(1, 8), "noise": noise})
        old = create(tmp_path / "old.esp",
                     write_tree(tmp_path / "old/new", random_tree(2, 8)).parent)
        self.before = {} if kind == "create" else {b"a.esp": old.read_bytes()}
        self.words = [*kind.split(), "--quiet", "--threads=1", "--no-cache", self.archive, source]
        self.reset()
        espfs(*self.words)
        self.after = self.state()
        self.reset()

    def reset(self):
        for path in self.directory.iterdir():
            path.unlink()
        write_tree(self.directory, self.before)

    def state(self):
        return read_files(self.directory)

    def calls(self, log):
        """Each system call that it makes, as (name, how many of that name so far)."""
        run(*traced(log, "-e", CALLS), *self.words)
        self.reset()
        counts = Counter(re.findall(r"^\d+ +(\w+)\(", log.read_text(), re.MULTILINE))
        assert counts["fsync"] == 2
        return [(name, number + 1) for name in counts for number in range(counts[name])]


@pytest.fixture(params=["create", "create --force", "add --replace"])
def job(request, tmp_path):
    return Job(request.param, tmp_path)


@pytest.fixture
def small_disk():
    """small_disk(directory) mounts a tmpfs of 256 KiB, which conftest.py unmounts."""

    def mount(directory):
        if run("mount", "-ttmpfs", "-osize=256K", "tmpfs", directory, status=None).returncode:
            pytest.skip("this process may not mount")

    return mount


@needs_root
def test_full_disk(job, small_disk):
    small_disk(job.directory)
    job.reset()
    assert espfs_fails(*job.words) == f"espfs: {job.archive}: No space left on device"
    assert job.state() == job.before


@needs_root
def test_full_disk_ends_an_extraction(tmp_path, make_archive, small_disk):
    archive = make_archive({"a": "fits", "b": "x" * (2 << 20), "c": "may be reached"})
    out = write_tree(tmp_path / "out", {})
    small_disk(out)
    assert espfs_fails("extract", archive, out) == f"espfs: {out}/b: No space left on device"
    assert read_files(out) in ({b"a": b"fits"}, {b"a": b"fits", b"c": b"may be reached"})


def test_file_size_limit(job):
    size = len(job.after[b"a.esp"])
    for limit in (0, 4096, size // 2, size - 1):
        restrict = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
        line = espfs_fails(*job.words, "--threads=2", preexec_fn=restrict)
        assert line == f"espfs: {job.archive}: File too large"
        assert job.state() == job.before


def test_error_from_any_write_or_sync(job, tmp_path):
    log = tmp_path / "log"
    for name, number in job.calls(log):
        if name in ("write", "pwrite64", "fsync", "renameat"):
            command = traced(log, f"--inject={name}:error=EIO:when={number}")
            result = run(*command, *job.words, status=2)
            assert result.stderr.endswith(b": Input/output error\n")
            # The second sync is that of the directory, when the new file has its name.
            assert job.state() == (job.after if (name, number) == ("fsync", 2) else job.before)
            job.reset()


@pytest.mark.exhaustive
@pytest.mark.parametrize("killer", [signal.SIGINT, signal.SIGKILL], ids=["INT", "KILL"])
def test_signal_at_any_call(job, tmp_path, killer):
    log = tmp_path / "log"
    outcomes = []
    for name, number in job.calls(log):
        command = traced(log, "-e", f"inject={name}:signal={killer.value}:when={number}")
        result = subprocess.run([*command, *job.words],
                                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        assert result.returncode == -killer
        state = job.state()
        if killer == signal.SIGKILL and name == "renameat":
            # Linux cannot link over a name, so for one call the new file has another.
            assert state == job.before | {b".espfs-tmp-0": job.after[b"a.esp"]}
            espfs(*job.words)
            assert os.listdir(job.directory) == ["a.esp"]
        else:
            assert state in (job.before, job.after), (name, number)
            outcomes.append(state == job.after)
        job.reset()
    assert True in outcomes and False in outcomes
