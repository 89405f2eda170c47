"""Whatever stops `add`, `remove` or `compact`, the archive has the old state or the new."""

import os
import random
import re
import signal
import subprocess
from collections import Counter

import pytest

from harness import create, espfs, espfs_fails, random_tree, run, write_tree
from sources import traced

CALLS = "pwrite64,fsync,ftruncate,linkat,renameat"
HEADERS = 128


class Job:
    """A command that changes an archive of several commits, and can be started afresh."""

    def __init__(self, kind, tmp_path):
        self.log = tmp_path / "log"
        self.next = write_tree(tmp_path / "next", {"file": "of the next night"})
        self.archive = write_tree(tmp_path / "disk", {}) / "a.esp"
        create(self.archive, write_tree(tmp_path / "mon", random_tree(1, 6, 2000)), "--as", "mon")
        espfs("add", self.archive, write_tree(tmp_path / "tue", random_tree(2, 6, 2000)))
        noise = random.Random(1).randbytes(20_000)
        source = write_tree(tmp_path / "wed", {**random_tree(3, 6, 2000), "noise": noise})
        rest = {"add": ["--no-cache", source], "remove": ["mon"], "compact": []}[kind]
        self.words = [kind, "--quiet", "--threads=1", self.archive, *rest]
        self.start = self.archive.read_bytes()
        self.seen = {}
        self.old = self.content()
        self.calls = self.trace()
        self.new = self.content()
        assert (self.old == self.new) == (kind == "compact")
        assert any(name == "renameat" for name, *_ in self.calls) == (kind != "add")

    def content(self):
        return espfs("extract", "--tar", self.archive).stdout

    def trace(self):
        """Runs the command. Returns its calls as (name, descriptor, bytes, offset or size)."""
        self.archive.write_bytes(self.start)
        run(*traced(self.log, "-xx", "-s9999999", "-e", CALLS), *self.words)
        calls = []
        for name, rest in re.findall(r"^\d+ +(\w+)\((.*)\) += \d+$", self.log.read_text(), re.M):
            words = rest.split(", ")
            data = bytes.fromhex(words[1].strip('"').replace(r"\x", "")) if "write" in name else b""
            place = int(words[-1]) if name in ("pwrite64", "ftruncate") else 0
            calls.append((name, words[0], data, place))
        return calls

    def stops(self):
        """Puts the archive back before yielding each call, with its number among those alike."""
        counts = Counter()
        for name, *_ in self.calls:
            counts[name] += 1
            self.archive.write_bytes(self.start)
            yield name, counts[name]

    def recovers(self):
        """Checks what was left, and that it takes the next add. Returns whether it is new."""
        image = self.archive.read_bytes()
        if image not in self.seen:
            espfs("verify", self.archive)
            state = self.content()
            assert state in (self.old, self.new)
            espfs("add", self.archive, self.next)
            espfs("verify", self.archive)
            assert espfs("cat", self.archive, "next/file").stdout == b"of the next night"
            self.seen[image] = state == self.new
        return self.seen[image]


@pytest.fixture(params=["add", "remove", "compact"])
def job(request, tmp_path):
    return Job(request.param, tmp_path)


@pytest.mark.exhaustive
def test_kill_at_any_call(job):
    outcomes = []
    for name, number in job.stops():
        command = traced(job.log, "-e", f"inject={name}:signal=KILL:when={number}")
        assert subprocess.run([*command, *job.words]).returncode == -signal.SIGKILL
        outcomes.append(job.recovers())
    assert outcomes == sorted(outcomes) and outcomes[-1] and outcomes[0] == (job.old == job.new)


@pytest.mark.parametrize("lasting", ["", "+"], ids=["once", "for good"])
def test_full_disk_at_any_call(job, lasting):
    for name, number in job.stops():
        command = traced(job.log, f"--inject={name}:error=ENOSPC:when={number}{lasting}")
        # Cutting off the tail comes after the commit.
        result = run(*command, *job.words, status=0 if name == "ftruncate" else 2)
        assert name == "ftruncate" or result.stderr.endswith(b": No space left on device\n")
        if number == 1 and name != "ftruncate" and not lasting:
            assert job.archive.read_bytes() == job.start
        assert os.listdir(job.archive.parent) == ["a.esp"]
        assert job.recovers() or result.returncode == 2


def apply(image, call, generator=None):
    """With a generator, only a part of a write reaches the disk, or garbage in its place."""
    name, _, data, place = call
    if name == "ftruncate":
        del image[place:]
    elif name == "pwrite64":
        if generator:
            cut = generator.randrange(len(data))
            place, data = generator.choice([(place, data[:cut]), (place + cut, data[cut:]),
                                            (place, generator.randbytes(len(data)))])
        image.extend(bytes(max(0, place + len(data) - len(image))))
        image[place:place + len(data)] = data


def after_power_cuts(start, calls, generator, tries):
    """What the archive's name may lead to if the power fails after any of the calls."""
    file = next(descriptor for name, descriptor, *_ in calls if name == "fsync")
    in_place = all(name != "renameat" for name, *_ in calls)
    durable, pending = bytearray(start if in_place else b""), []
    named = [in_place]  # whether the name is that of the file being written
    for call in calls:
        if call[0] == "renameat":
            named = [False, True]
        elif call[0] == "fsync" and call[1] != file:
            named = named[-1:]
        elif call[0] == "fsync":
            while pending:
                apply(durable, pending.pop(0))
        elif call[1] == file:
            pending.append(call)
        for _ in range(tries):
            image = bytearray(durable)
            for unsynced in pending:
                if generator.randrange(5):
                    apply(image, unsynced, generator.choice([generator, generator, None]))
            yield bytes(image) if generator.choice(named) else start


def survive_power_cuts(job, seed):
    images = list(after_power_cuts(job.start, job.calls, random.Random(seed), 3))
    for image in images:
        job.archive.write_bytes(image)
        is_new = job.recovers()
    assert is_new
    return images


def test_power_cut_drops_or_tears_what_is_not_synced(job):
    assert len(set(survive_power_cuts(job, 1))) >= 2


@pytest.mark.exhaustive
def test_power_cut_during_the_recovery_from_another(tmp_path):
    job = Job("add", tmp_path)
    torn = bytearray(job.start)
    for call in job.calls[:-1]:
        apply(torn, call)
    assert job.calls[-1][0] == "ftruncate"
    torn[20:40] = bytes(20)

    job.start, job.old = bytes(torn), job.new
    job.words += ["--as", "thu"]
    job.calls = job.trace()
    job.new = job.content()
    survive_power_cuts(job, 2)


def test_damage_to_the_newest_commit_is_reported(tmp_path):
    job = Job("add", tmp_path)
    whole = job.archive.read_bytes()
    appended = range(-len(job.start) // 4096 * -4096, len(whole))
    generator = random.Random(3)
    for offset in [8, 30, 70, 127, *generator.sample(appended, 6), *appended[-100::19]]:
        image = bytearray(whole)
        image[offset] ^= 1 << generator.randrange(8)
        job.archive.write_bytes(image)
        assert b"damaged" in espfs("verify", job.archive, status=1).stderr
        listing = espfs("ls", job.archive, status=(0, 2))
        assert listing.stdout == b"mon\ntue\nwed\n" or (listing.returncode and offset >= HEADERS)
    for size in (len(job.start), appended[0], len(whole) - 1):
        job.archive.write_bytes(whole[:size])
        assert "truncated" in espfs_fails("verify", job.archive, status=1)
        assert "truncated" in espfs_fails("ls", job.archive)
        assert "truncated" in espfs_fails("add", job.archive, job.next)
