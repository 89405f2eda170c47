"""`espfs extract`. That everything comes back whole is tested with `create`."""

import io
import os
import random
import resource
import tarfile

import pytest

from harness import (Symlink, assert_same_tree, create, espfs, espfs_fails, read_files, run,
                     write_tree)
from sources import (MIB, assert_rsync_agrees, extracted, member, needs_root, paused, tar_of,
                     unprivileged, write_awkward_tree, write_deep, write_sparse)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def named(result):
    """The objects of the messages."""
    return [line.split(": ")[1] for line in result.stderr.decode().splitlines()]


def tar_files(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        return {os.fsencode(info.name): tar.extractfile(info).read() for info in tar
                if info.isfile() or info.islnk()}


def test_chosen_paths(tmp_path):
    source = write_tree(tmp_path / "source", {"a/b/f": "1", "a/b/g": "2", "a/c": "3", "d/e": "4"})
    os.link(source / "a/c", source / "d/link")
    (source / "a").chmod(0o700)
    archive = create(tmp_path / "a.esp", source)
    paths = ["d/", "/a/b/f", "./d/e"]
    expected = {b"a/b/f": b"1", b"d/e": b"4", b"d/link": b"3"}
    out = extracted(archive, *paths)
    assert read_files(out) == expected
    assert (out / "a").stat().st_mode & 0o777 == 0o700
    assert tar_files(espfs("extract", "--tar", archive, *paths).stdout) == expected

    assert "a/x: No such file" in espfs_fails("extract", archive, "none", "d", "a/x")
    assert not os.path.exists("none")
    assert "a.esp: Not a directory" in espfs_fails("extract", archive, archive)


def test_nothing_is_overwritten_without_force(tmp_path, make_archive):
    archive = make_archive({"file": "new", "dir/new": "new", "was-dir": "new", "was-file/f": "new",
                            "link": Symlink("new"), "full": "new"})
    old = {"file": "old", "dir/old": "old", "was-dir": None, "was-file": "old", "link": "old",
           "full/old": "old"}
    out = write_tree(tmp_path / "out", old)
    out.chmod(0o711)
    (out / "dir").chmod(0o700)
    assert named(espfs("extract", archive, "out", status=1)) == [
        "out/file", "out/full", "out/link", "out/was-dir", "out/was-file"]
    kept = {name.encode(): b"old" for name in old if old[name]}
    assert read_files(out) == kept | {b"dir/new": b"new"}
    assert (out / "dir").stat().st_mode & 0o777 == 0o700

    assert "out/full: Directory not empty" in espfs_fails("extract", "-f", archive, "out", status=1)
    assert read_files(out) == {b"dir/old": b"old", b"full/old": b"old"} | dict.fromkeys(
        [b"file", b"dir/new", b"was-dir", b"was-file/f"], b"new")
    assert out.stat().st_mode & 0o777 == 0o711


def test_force_over_an_earlier_extraction(tmp_path):
    source = write_awkward_tree(tmp_path / "source")
    archive = create(tmp_path / "a.esp", source)
    out = extracted(archive)
    (out / "third").write_text("changed")
    espfs("extract", "--force", archive, out)
    assert_rsync_agrees(out, source)


@pytest.mark.parametrize("options", [[], ["--force"]], ids=["plain", "force"])
def test_links_in_the_directory_lead_nowhere(tmp_path, make_archive, options):
    names = ["dir/victim", "dir/new", "soft", "hard", "dangling"]
    archive = make_archive(dict.fromkeys(names, "new"))
    for name in ("outside", "before"):
        write_tree(tmp_path / name, {"victim": "precious"})
        os.utime(f"{name}/victim", (1, 1))
    write_tree(tmp_path / "out", {"dir": Symlink("../outside"),
                                  "soft": Symlink("../outside/victim"),
                                  "dangling": Symlink("../outside/new")})
    os.link("outside/victim", "out/hard")
    espfs("extract", *options, archive, "out", status=0 if options else 1)
    espfs("extract", *options, archive, "out", "dir/new", status=0 if options else 1)
    assert_same_tree("outside", "before")


def test_symlinks_in_the_archive_lead_nowhere(tmp_path, make_archive):
    outside = write_tree(tmp_path / "outside", {"victim": "precious"})
    before = outside.stat(), (outside / "victim").stat()
    links = make_archive({"d": Symlink(str(outside)), "f": Symlink(str(outside / "victim"))})
    espfs("extract", links, "out")
    espfs("extract", "--force", make_archive({"d/victim": "new", "f": "new"}), "out")
    assert (outside.stat(), (outside / "victim").stat()) == before
    assert read_files("out") == {b"d/victim": b"new", b"f": b"new"}


def test_directory_swapped_for_a_symlink_meanwhile(tmp_path):
    source = write_tree(tmp_path / "source", {"a/first": "x", "b/pause": Symlink("x"), "c": None})
    os.link(source / "a/first", source / "c/second")
    archive = create(tmp_path / "a.esp", source)
    write_tree(tmp_path, {"outside/first": "secret"})
    out = tmp_path / "out"
    with paused(tmp_path / "log", "symlinkat", out / "b", "extract", archive, out) as resume:
        (out / "a").rename(out / "moved")
        (out / "a").symlink_to("../outside")
        assert resume() == (1, f"espfs: {out}/c/second: Not a directory\n")
    assert os.stat("outside/first").st_nlink == 1


def test_damage_costs_only_what_it_reaches(tmp_path, make_archive):
    generator = random.Random(1)
    tree = {b"a": b"text " * 999, b"big": generator.randbytes(3 * MIB),
            b"z": generator.randbytes(99999)}
    archive = make_archive(tree)
    data = bytearray(archive.read_bytes())
    data[data.index(tree.pop(b"big")[2 * MIB + 99:][:32])] ^= 1
    archive.write_bytes(data)

    assert named(espfs("extract", archive, "out", status=1)) == ["big"]
    assert read_files("out") == tree
    write_tree(tmp_path, {"out/big": "the only good copy"})
    espfs("extract", "--force", archive, "out", status=1)
    assert read_files("out") == tree | {b"big": b"the only good copy"}
    result = espfs("extract", "--tar", archive, status=1)
    assert named(result) == ["big"] and tar_files(result.stdout) == tree
    espfs("extract", archive, "part", "z")


def test_file_that_cannot_be_written_is_not_left_short(make_archive):
    archive = make_archive({"big": "x" * MIB, "small": "y"})
    line = espfs_fails("extract", archive, "out", status=1,
                       preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999)))
    assert line == "espfs: out/big: File too large"
    assert read_files("out") == {b"small": b"y"}


@needs_root
def test_as_an_ordinary_user(tmp_path):
    data = tar_of(member("closed", type=tarfile.DIRTYPE, mode=0), member("closed/f", b"1"),
                  member("device", type=tarfile.CHRTYPE, devmajor=1, devminor=3),
                  member("link", type=tarfile.LNKTYPE, linkname="closed/f"),
                  member("ro", type=tarfile.DIRTYPE, mode=0o555),
                  member("ro/f", b"2", mode=0o6555, pax_headers={"SCHILY.xattr.user.a": "b"}))
    espfs("create", "--unpack", "a.esp", "-", input=data)
    for options in ([], ["--force", "ro", "link", "device"]):
        result = unprivileged(tmp_path, "extract", "a.esp", "out", *options, status=1)
        assert named(result) == ["out/device"] + ([] if options else ["out/link"])
        assert read_files("out") == {b"closed/f": b"1", b"link": b"1", b"ro/f": b"2"}
        assert os.stat("out/ro/f").st_mode & 0o7777 == 0o555
        assert os.getxattr("out/ro/f", "user.a") == b"b"


def test_gnu_tar_restores_everything_from_the_stream(tmp_path):
    source = write_awkward_tree(tmp_path / "source", with_socket=False)
    archive = create(tmp_path / "a.esp", source)
    stream = espfs("extract", "--tar", archive).stdout
    assert len(stream) < 2 * MIB
    out = write_tree(tmp_path / "out", {})
    run("tar", "xpC", out, "--xattrs", "--xattrs-include=*", "--acls", input=stream)
    assert_rsync_agrees(out, source)
    espfs("create", "--unpack", "again.esp", "-", input=stream)
    assert_rsync_agrees(extracted(tmp_path / "again.esp"), source)


def test_stream_with_long_paths_and_large_sparse_files(tmp_path):
    source = write_tree(tmp_path / "source", {})
    write_deep(source, 30, "d" * 200)
    stream = espfs("extract", "--tar", create(tmp_path / "a.esp", source)).stdout
    assert tar_files(stream) == read_files(source)

    write_sparse(tmp_path / "disk", 1 << 36, {1 << 35: b"x"})
    stream = espfs("extract", "--tar", create(tmp_path / "b.esp", "disk")).stdout
    run("tar", "xC", source, input=stream)
    with open(source / "disk", "rb") as file:
        assert os.pread(file.fileno(), 3, (1 << 35) - 1) == b"\0x\0"
        assert file.seek(0, os.SEEK_END) == 1 << 36


def test_stream_has_utf8_names_unmarked_and_unchanged(make_archive):
    tree = {"caf\u00e9".encode(): b"1", "cafe\u0301".encode(): b"2"}
    stream = espfs("extract", "--tar", make_archive(tree), env={"LC_ALL": "C"}).stdout
    assert tar_files(stream) == tree
    assert run("tar", "t", input=stream).stderr == b""


def test_stream_with_a_large_number_in_an_acl(tmp_path):
    source = write_tree(tmp_path / "source", {"f": ""})
    run("setfacl", "-m", "u:4000000000:r", source / "f")
    stream = espfs("extract", "--tar", create(tmp_path / "a.esp", source)).stdout
    run("tar", "xpC", write_tree(tmp_path / "out", {}), "--xattrs-include=*", input=stream)
    espfs("create", "--unpack", "again.esp", "-", input=stream)
    assert_rsync_agrees(extracted(tmp_path / "again.esp"), source)
    assert_rsync_agrees("out", source)


def test_stream_cannot_hold_a_socket(tmp_path):
    archive = create(tmp_path / "a.esp", write_awkward_tree(tmp_path / "source"))
    assert named(espfs("extract", "--tar", archive, status=1)) == ["socket"]


@pytest.mark.parametrize("count", [1, 2, 9])
def test_strip_components_as_gnu_tar(tmp_path, count):
    source = write_tree(tmp_path / "source", {
        "top": "0", "v1/d/e/f": "1", "v1/d/same": "old", "v1/link": Symlink("../top"),
        "v2/d/g": "2", "v2/d/same": "new"})
    os.link(source / "v1/d/e/f", source / "v2/d/h")
    archive = create(tmp_path / "a.esp", source)
    option = f"--strip-components={count}"
    whole = run("tar", "c", "--format=pax", "-C", source, "top", "v1", "v2").stdout
    run("tar", "xp", option, "-C", write_tree(tmp_path / "expected", {}), input=whole)
    espfs("extract", "--force", option, archive, "files")
    run("tar", "xpC", write_tree(tmp_path / "piped", {}),
        input=espfs("extract", "--tar", option, archive).stdout)
    for out in ("files", "piped"):
        assert_same_tree(tmp_path / out, tmp_path / "expected")


def test_stripped_paths_that_meet(tmp_path):
    source = write_tree(tmp_path / "source", {"top": "0", "v1/d/a": "old", "v2/d/a": "new"})
    os.link(source / "v1/d/a", source / "v2/d/b")
    os.link(source / "top", source / "v2/d/c")
    (source / "v1/d").chmod(0o555)
    archive = create(tmp_path / "a.esp", source)
    option = "--strip-components=1"
    assert named(unprivileged(tmp_path, "extract", option, "a.esp", "first", status=1)) == [
        "first/d/a"]
    assert read_files("first") == {b"d/a": b"old", b"d/b": b"old", b"d/c": b"0"}
    last = {b"d/a": b"new", b"d/b": b"old", b"d/c": b"0"}
    espfs("extract", "-f", option, archive, "last")
    assert read_files("last") == last
    assert tar_files(espfs("extract", "--tar", option, archive).stdout) == last
    espfs("extract", "--strip-components=2", archive, "chosen", "v2/d/a")
    assert read_files("chosen") == {b"a": b"new"}


def test_attributes_of_macos_are_noted_once(tmp_path):
    headers = {f"SCHILY.xattr.{name}": "1" for name in
               ("com.apple.provenance", "com.apple.quarantine", "com.dropbox.attrs", "user.kept")}
    espfs("create", "--unpack", "a.esp", "-",
          input=tar_of(member("f", pax_headers=headers), member("g", pax_headers=headers)))
    assert "com.apple.*" in espfs_fails("extract", "a.esp", "out", status=0)
    assert os.listxattr("out/g") == ["user.kept"]
    assert b"com.apple.quarantine" in espfs("extract", "--tar", "a.esp").stdout
