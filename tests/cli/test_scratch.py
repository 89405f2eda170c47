"""Chunks that wait, in memory or in a scratch file, until all input has been seen."""

import os
import random
import resource
import shutil
import signal

import pytest

from harness import ESPFS, assert_same_tree, espfs, espfs_fails, run, write_tree

SMALL_MEMORY = ["--memory", "32M"]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """20 MB of distinct chunks, with few rules, and stored bytes among them."""
    dice = random.Random(1)
    lines = [dice.randbytes(500).hex().encode() + b"\n" for _ in range(20)]
    tree = {f"{number:02}": b"".join(dice.choices(lines, k=500)) for number in range(40)}
    tree |= {f"{number:02}.noise": dice.randbytes(200000) for number in range(0, 40, 8)}
    return write_tree(tmp_path_factory.mktemp("scratch") / "source", tree)


def test_text_comes_back_from_the_scratch_file(tmp_path, source):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    os.utime(scratch, (0, 0))
    for threads in (1, 2):
        espfs("create", *SMALL_MEMORY, "--threads", threads, tmp_path / f"{threads}.esp", source,
              env={"TMPDIR": str(scratch)})
    assert scratch.stat().st_mtime > 0 and not list(scratch.iterdir())
    assert (tmp_path / "1.esp").read_bytes() == (tmp_path / "2.esp").read_bytes()
    espfs("extract", tmp_path / "2.esp", scratch)
    assert_same_tree(scratch, source)


@pytest.mark.parametrize("command", ["create", "add", "compact"])
def test_a_missing_directory_matters_only_when_memory_is_short(tmp_path, make_archive, source,
                                                               command):
    missing = {"TMPDIR": str(tmp_path / "missing")}
    archive = tmp_path / "a.esp"
    if command == "add":
        shutil.move(make_archive({"old": "text"}), archive)
    if command == "compact":
        espfs("create", "--memory", "1G", archive, source, env=missing)
    before = archive.exists() and archive.read_bytes()

    sources = [] if command == "compact" else [source]
    complaint = espfs_fails(command, *SMALL_MEMORY, archive, *sources, env=missing)
    assert complaint == f"espfs: scratch file in {tmp_path}/missing: No such file or directory"
    assert (archive.exists() and archive.read_bytes()) == before


def test_a_scratch_file_that_cannot_grow(tmp_path, source):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100000, 100000))

    complaint = espfs_fails("create", *SMALL_MEMORY, tmp_path / "a.esp", *source.glob("??"),
                            env={"TMPDIR": str(tmp_path)}, preexec_fn=limit_files)
    assert complaint == f"espfs: scratch file in {tmp_path}: File too large"
    assert not (tmp_path / "a.esp").exists()


@pytest.mark.skipif("-fsanitize" in os.environ.get("CFLAGS", ""), reason="sanitizers take memory")
def test_stored_bytes_leave_their_memory_to_the_parse(tmp_path, make_archive):
    dice = random.Random(2)
    tree = {"noise": dice.randbytes(48 << 20), "text": dice.randbytes(1 << 20).hex()}
    peak = run("time", "-f", "%M", ESPFS, "add", "-q", "--memory", "128M", make_archive({"a": "a"}),
               write_tree(tmp_path / "new", tree)).stderr
    assert int(peak) < 72 << 10
