"""`espfs create` from the file system."""

import os
import pty
import random
import re
import resource

import pytest

from harness import (ESPFS, Symlink, assert_same_tree, create, espfs, espfs_fails, random_tree,
                     read_files, run, write_tree)
from sources import (MIB, assert_rsync_agrees, extracted, listed, paused, traced, unprivileged,
                     write_awkward_tree, write_deep, write_sparse)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "a.esp"


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_everything_comes_back_from_extract(tmp_path, archive, monkeypatch, locale):
    monkeypatch.setenv("LC_ALL", locale)
    source = write_awkward_tree(tmp_path / "source")
    out = extracted(create(archive, source))
    assert_rsync_agrees(out, source)
    assert_same_tree(out, source)
    for name in ("sparse", "hole", "late"):
        assert (out / name).stat().st_blocks * 512 < MIB // 4


def test_everything_comes_back_from_the_mount(tmp_path, mount):
    source = write_awkward_tree(tmp_path / "source")
    mounted = mount(source)
    assert_rsync_agrees(mounted, source)
    assert_same_tree(mounted, source)
    with open(mounted / "sparse", "rb") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == MIB
        assert MIB + 70000 <= os.lseek(file.fileno(), MIB, os.SEEK_HOLE) < 2 * MIB


def test_depth_needs_neither_short_paths_nor_descriptors(tmp_path, archive, mount):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))

    source = write_tree(tmp_path / "source", {})
    write_deep(source, 120, "d" * 100)
    espfs("create", archive, source, preexec_fn=few_descriptors)
    espfs("extract", archive, "out", preexec_fn=few_descriptors)
    assert_same_tree("out", source)
    assert_same_tree(mount(archive), source)


def test_holes_are_not_read(tmp_path, archive):
    size = 1 << 40
    write_sparse(tmp_path / "disk", size, {size // 2: b"needle"})
    create(archive, "disk")
    assert espfs("query", archive, "needle").stdout == b"disk:%d\n" % (size // 2)
    status = (extracted(archive) / "disk").stat()
    assert status.st_size == size and status.st_blocks * 512 < MIB


def test_where_sources_go(tmp_path, archive):
    write_tree(tmp_path, {"x/one/f": "1", "two/g": "2", "file": "3", "link": Symlink("two")})
    os.link("two/g", "x/one/h")
    for sources, names in [
        (["x/one"], ["f", "h"]),
        (["link"], ["g"]),
        (["file"], ["file"]),
        (["link/", "file"], ["file", "link", "link/g"]),
        (["x/one/.", "two//", "link"], ["link", "one", "one/f", "one/h", "two", "two/g"]),
    ]:
        assert listed(create(archive, "--force", *sources)) == names
    out = extracted(archive)
    assert (out / "one/h").samefile(out / "two/g") and (out / "link").is_symlink()


@pytest.mark.parametrize("words, complaint", [
    ("a.esp gone", "gone: No such file or directory"),
    ("a.esp x gone", "gone: No such file or directory"),
    ("a.esp x/f y/f", "y/f: would share the name 'f' with x/f (--relative keeps their paths)"),
    ("no/a.esp x", "no/a.esp: No such file or directory"),
    ("y x", "y: Is a directory"),
    ("x/f y", "x/f: File exists (--force replaces it)"),
    ("--force x/f x/f", "x/f: is the archive itself"),
    ("--force x/f gone", "gone: No such file or directory"),
])
def test_bad_operands_change_nothing(tmp_path, words, complaint):
    write_tree(tmp_path, {"x/f": "1", "y/f": "2"})
    assert espfs_fails("create", *words.split()) == "espfs: " + complaint
    assert read_files(tmp_path) == {b"x/f": b"1", b"y/f": b"2"}


@pytest.mark.parametrize("globs", ["*.o", "build", "build/", "/build", "src/*.o", "/src/build/*",
                                   "[ab].? .git", "s*o", "nothing"])
def test_exclude_agrees_with_rsync(tmp_path, archive, globs):
    names = "a.o a.c build/x src/b.o src/build/y src/lib/c.o doc/build doc/src/d.o .git/HEAD"
    source = write_tree(tmp_path / "source", dict.fromkeys(names.split(), "x"))
    options = [f"--exclude={glob}" for glob in globs.split()]
    run("rsync", "-a", *options, "source/", "expected")
    assert_same_tree(extracted(create(archive, source, *options)), "expected", ignore=["mtime"])
    run("tar", "cf", "source.tar", "-C", "source", ".")
    create(archive, "--force", "--unpack", "source.tar", *options)
    assert_same_tree(extracted(archive), "expected", ignore=["mtime"])


def test_exclude_sees_the_names_of_sources(tmp_path, archive):
    write_tree(tmp_path, {"v1/doc/a": "", "v2/doc/a": "", "v2/tmp": "", "x.o": ""})
    create(archive, "v1", "v2", "x.o", "--exclude=v1/doc", "--exclude=./tmp", "--exclude=*.o")
    assert listed(archive) == ["v1", "v2", "v2/doc", "v2/doc/a"]


def test_same_bytes_for_any_thread_count(tmp_path):
    source = write_tree(tmp_path / "source", random_tree(5, files=60, max_size=100_000))
    archives = {create(tmp_path / f"{threads}.esp", source, "--threads", threads, "--memory",
                       "256M").read_bytes() for threads in (1, 2, 7)}
    assert len(archives) == 1


def test_same_bytes_for_any_order_on_disk(tmp_path):
    names = [f"{number % 7}/{number}" for number in range(200)]
    archives = set()
    for seed in range(2):
        random.Random(seed).shuffle(names)
        source = write_tree(tmp_path / str(seed), {name: name for name in names})
        for path in [source, *source.rglob("*")]:
            os.utime(path, (1, 1))
        archives.add(create(tmp_path / f"{seed}.esp", source).read_bytes())
    assert len(archives) == 1


def test_summary_and_progress(tmp_path, archive):
    write_tree(tmp_path, {"source/a": "ab" * 750_000, "source/b": ""})
    result = espfs("create", "a.esp", "source")
    assert re.fullmatch(rb"a\.esp: 2 files, 1\.5 MB in [\d.]+ k?B \([\d.]+x\), [\d.]+ s\n",
                        result.stdout)
    assert result.stderr == b""

    screen, terminal = pty.openpty()
    for options in (["--quiet"], []):
        espfs("create", "-f", archive, "source", *options, stderr=terminal, env={"TERM": "xterm"})
        os.write(terminal, b"|")
    shown = b""
    while shown.count(b"|") < 2:
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert shown.startswith(b"|") and shown.endswith(b"\r\x1b[K|")
    assert b"2 files, 1.5 MB read" in shown


def test_output_inside_the_source_is_left_out(tmp_path):
    source = write_tree(tmp_path / "source", {"file": "x"})
    for _ in range(2):
        assert listed(create(source / "a.esp", "--force", source)) == ["file"]
    espfs("add", source / "a.esp", source)
    assert listed(source / "a.esp") == ["file", "source", "source/file"]


def test_unreadable_files_are_named(tmp_path, archive):
    write_tree(tmp_path, {"source/secret": "1", "source/closed/in": "2", "source/open": "3"})
    os.chmod("source/secret", 0)
    os.chmod("source/closed", 0)
    assert unprivileged(tmp_path, "create", "a.esp", "source", status=1).stderr == (
        b"espfs: source/closed: Permission denied\nespfs: source/secret: Permission denied\n")
    assert listed(archive) == ["closed", "open"]

    before = archive.read_bytes()
    unprivileged(tmp_path, "add", "a.esp", "source/closed", "--replace", status=2)
    assert archive.read_bytes() == before


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


@pytest.mark.parametrize("change, cause, kept", [
    (lambda path: os.truncate(path, 4), "shrank", b"0123"),
    (append, "grew", b"0123456789"),
    (lambda path: path.write_bytes(b"abcdefghij"), "changed", b"abcdefghij"),
], ids=["shrinks", "grows", "changes"])
def test_file_that_changes_while_read(tmp_path, archive, change, cause, kept):
    source = write_tree(tmp_path / "source", {"a": "first", "live": "0123456789", "z": "last"})
    os.utime(source / "live", (1, 1))
    with paused(tmp_path / "log", "%fstat", source / "live", "create", archive, source) as resume:
        change(source / "live")
        assert resume() == (1, f"espfs: {source}/live: {cause} while it was read\n")
    espfs("verify", archive)
    assert read_files(extracted(archive)) == {b"a": b"first", b"live": kept, b"z": b"last"}


def test_files_that_vanish_or_are_swapped(tmp_path, archive):
    names = ["a", "dir/f", "fifo", "gone", "link"]
    source = write_tree(tmp_path / "source", dict.fromkeys(names, "x"))
    write_tree(tmp_path, {"outside": "secret"})
    with paused(tmp_path / "log", "%fstat", source / "a", "create", archive, source) as resume:
        run("rm", "-r", "dir", "fifo", "gone", "link", cwd=source)
        os.mkfifo(source / "fifo")
        (source / "link").symlink_to("../outside")
        status, complaints = resume()
    assert status == 1
    assert [line.split(": ")[1] for line in complaints.splitlines()] == [
        f"{source}/{name}" for name in ("dir", "gone", "link")]
    assert listed(archive) == ["a", "fifo"]


def test_read_error_costs_only_that_file(tmp_path, archive):
    source = write_tree(tmp_path / "source", {"bad": "text " * MIB, "good": "text"})
    command = traced(tmp_path / "log", "-P", source / "bad", "--inject=pread64:error=EIO:when=2")
    result = run(*command, "create", archive, source, status=1)
    assert result.stderr == b"espfs: %s/bad: Input/output error\n" % bytes(source)
    assert read_files(extracted(archive)) == {b"good": b"text"}
    espfs("verify", archive)


@pytest.mark.skipif("-fsanitize" in os.environ.get("CFLAGS", ""), reason="sanitizers take memory")
@pytest.mark.parametrize("kind", ["files", "unpack", "git"])
def test_memory_is_kept_within_the_limit(tmp_path, archive, kind):
    generator = random.Random(1)
    tree = {str(number): generator.randbytes(MIB).hex() for number in range(3)}
    sources = [write_tree(tmp_path / "source", tree)]
    if kind == "unpack":
        run("tar", "cf", "source.tar", "source")
        sources = ["--unpack", "source.tar"]
    if kind == "git":
        run("git", "init", "source")
        run("git", "-C", "source", "-c", "core.compression=0", "add", ".")
        sources = ["--git", "source", run("git", "-C", "source", "write-tree").stdout.strip()]
    peak = run("time", "-f", "%M", ESPFS, "create", "--memory", "64M", archive, *sources).stderr
    assert int(peak) <= 64 << 10
    espfs("verify", archive)
