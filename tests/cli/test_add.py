"""`espfs add`."""

import json
import os
import random
import re
import subprocess

import pytest

from harness import (ESPFS, assert_same_tree, create, espfs, espfs_fails, naive_search, random_tree,
                     read_files, run, write_tree)
from harness.trees import random_text
from sources import (assert_rsync_agrees, extracted, listed, member, paused, tar_of, traced,
                     write_awkward_tree)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def archive(make_archive):
    return make_archive({"old/file": "old text"})


def rules(archive):
    return json.loads(espfs("info", "--json", archive).stdout)["rules"]


def test_old_and_new_come_back_whole(tmp_path):
    source = write_awkward_tree(tmp_path / "source")
    archive = create(tmp_path / "a.esp", source, write_tree(tmp_path / "other", {}))
    espfs("add", archive, source, "--as", "/backups//./monday/")
    out = extracted(archive)
    assert_rsync_agrees(out / "source", source)
    assert_rsync_agrees(out / "backups/monday", source)
    assert not (out / "source/plain").samefile(out / "backups/monday/plain")


def test_default_names(tmp_path, archive):
    write_tree(tmp_path, {"x/dir/f": "1", "file": "2", "v1.tar": tar_of(member("g"))})
    espfs("add", archive, ".", cwd="x/dir")
    espfs("add", archive, "file")
    espfs("add", archive, "--unpack", "v1.tar")
    espfs("add", archive, "file", "x/dir", "--as", "both", "--exclude", "/f")
    assert listed(archive) == ["both", "both/dir", "both/file", "dir", "dir/f", "file", "old",
                               "old/file", "v1", "v1/g"]


@pytest.mark.parametrize("words, complaint", [
    ("new --as old", "old: already exists"),
    ("new --as old/file/below", "Not a directory"),
    ("--unpack new.tar --as old/file/below", "Not a directory"),
    ("new --as ../up", "not a path below"),
    ("new --as . --replace", "not a path below"),
    ("new --as " + "n" * 256, "too long"),
    ("--unpack new.tar --as " + "n" * 256, "too long"),
    ("gone --as old --replace", "gone: No such file"),
    ("--unpack new/f --as old --replace", "is no archive"),
], ids=lambda value: value[:40])
def test_refusal_leaves_the_archive(tmp_path, archive, words, complaint):
    write_tree(tmp_path, {"new/f": "text", "new.tar": tar_of(member("f"))})
    before = archive.read_bytes()
    assert complaint in espfs_fails("add", archive, *words.split())
    assert archive.read_bytes() == before


def test_exclude_spares_the_source_itself(tmp_path, archive):
    write_tree(tmp_path, {"old/old": "1", "old/new": "2"})
    espfs("add", archive, "old", "--replace", "--exclude", "old")
    assert listed(archive) == ["old", "old/new"]


def test_target_must_be_an_archive(tmp_path):
    write_tree(tmp_path, {"new/f": "", "notes": "some text"})
    assert "gone.esp: No such file" in espfs_fails("add", "gone.esp", "new")
    assert "notes: " in espfs_fails("add", "notes", "new")
    assert read_files(tmp_path) == {b"new/f": b"", b"notes": b"some text"}


def test_snapshots_share_rules(tmp_path):
    text = random_text(random.Random(1), 300_000)
    write_tree(tmp_path, {"v1/f": text, "v2/f": text[:9999] + b"edit" + text[9999:], "v0": None})
    archive = create(tmp_path / "a.esp", "v0", "v1")
    before = rules(archive)
    espfs("add", archive, "v2")
    assert before < rules(archive) < before * 1.3
    espfs("compact", archive)
    assert rules(archive) == rules(create(tmp_path / "all.esp", "v0", "v1", "v2")) < before * 1.01


@pytest.mark.parametrize("seed", range(3))
def test_any_series_of_snapshots_reads_and_searches_right(tmp_path, seed):
    generator = random.Random(seed)
    archive = create(tmp_path / "a.esp", write_tree(tmp_path / "empty", {}))
    latest = {}
    for night in range(6):
        name = generator.choice("abc")
        latest[name] = write_tree(tmp_path / str(night), random_tree(generator.randrange(4), 12))
        espfs("add", archive, latest[name], "--as", name, "--replace")
    espfs("verify", archive)
    out = extracted(archive)
    assert sorted(os.listdir(out)) == sorted(latest)
    for name, source in latest.items():
        assert_same_tree(out / name, source)
    hits = len(naive_search(out, b"abc"))
    assert hits > 0 and int(espfs("query", "--count", archive, "abc").stdout) == hits


def test_replaced_content_leaves_no_trace(tmp_path):
    generator = random.Random(2)
    shared, noise = random_text(generator, 50_000), generator.randbytes(200_000)
    secret = random_text(generator, 5000, b"0123456789")
    write_tree(tmp_path, {"kept/f": shared, "kept/noise": generator.randbytes(100_000),
                          "v/secret-name": shared + secret, "v/noise": noise, "new/f": "other"})
    os.setxattr("v/noise", "user.note", b"secret-value")
    archive = create(tmp_path / "a.esp", "kept", "v")
    assert noise[5000:5032] in archive.read_bytes()
    espfs("add", archive, "new", "--as", "v", "--replace")
    assert espfs("query", "--count", archive, secret[:20], status=1).stdout == b"0\n"

    # The file is the same as if it had never held anything else.
    write_tree(tmp_path, {"harmless/v/f": "x"})
    other = create(tmp_path / "b.esp", "kept", "harmless/v")
    espfs("add", other, "new", "--as", "v", "--replace")
    assert archive.read_bytes() == other.read_bytes()


def test_same_bytes_for_any_thread_count(tmp_path, make_archive):
    source = write_tree(tmp_path / "new", random_tree(1, max_size=100_000))
    base = make_archive(random_tree(2)).read_bytes()
    results = set()
    for threads in (1, 4):
        (tmp_path / "a.esp").write_bytes(base)
        espfs("add", "a.esp", source, "--threads", threads)
        results.add((tmp_path / "a.esp").read_bytes())
    assert len(results) == 1


def test_adds_at_once_lose_nothing(tmp_path, archive):
    names = [f"new{number}" for number in range(6)]
    for seed, name in enumerate(names):
        write_tree(tmp_path / name, random_tree(seed, 10))
    adders = [subprocess.Popen([ESPFS, "add", "-q", archive, name]) for name in names]
    assert [adder.wait() for adder in adders] == [0] * len(names)
    out = extracted(archive)
    for name in names:
        assert_same_tree(out / name, name)


@pytest.mark.parametrize("moment", [0, 0.2, 0.5, 0.8])
def test_archive_cut_while_it_is_read(tmp_path, make_archive, moment):
    """Moments count from the mapping of the archive to the last check that it is unchanged."""
    archive = make_archive({"text": "abc" * 999, "noise": random.Random(1).randbytes(3 << 20)})
    words = ["add", archive, write_tree(tmp_path / "new", {"f": "text"})]
    whole = archive.read_bytes()
    run(*traced(tmp_path / "calls", "-P", archive, "-e", "mmap,%fstat"), *words)
    calls = re.findall(r"^\d+ +(\w+)\(", (tmp_path / "calls").read_text(), re.MULTILINE)
    last = calls.index("mmap") + int(moment * (len(calls) - calls.index("mmap")))
    archive.write_bytes(whole)
    number = calls[:last + 1].count(calls[last])
    with paused(tmp_path / "log", calls[last], archive, *words, number=number) as resume:
        os.truncate(archive, 4096)
        status, complaint = resume()
    assert status == 2 and complaint.startswith(f"espfs: {archive}: ")
    assert "truncated" in espfs_fails("ls", archive)


def test_live_mount_keeps_the_old_content(tmp_path, archive, mount):
    mounted = mount(archive)
    espfs("add", archive, write_tree(tmp_path / "old", {"file": "new text"}), "--replace")
    assert (mounted / "old/file").read_text() == "old text"
    assert (mounted / ".query/old t/.count").read_text() == "1\n"
    assert (mount(archive) / "old/file").read_text() == "new text"


def test_large_stored_files_are_shared_with_the_old(tmp_path):
    """They are written as they are read, before their hashes can tell that they are known."""
    noise = random.Random(1).randbytes(3_000_000)
    archive = create(tmp_path / "a.esp", write_tree(tmp_path / "old", {"film": noise}))
    new = write_tree(tmp_path / "new", {"same": noise, "grown": noise + noise[::-1][:100_000]})
    run("tar", "-cf", "new.tar", "-C", new, ".")
    espfs("add", "--memory", "32M", "--unpack", archive, "new.tar")
    assert archive.stat().st_size < 3_400_000
    espfs("verify", archive)
    assert read_files(extracted(archive)) == {b"film": noise} | {
        b"new/" + name: data for name, data in read_files(new).items()}
