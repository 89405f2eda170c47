"""`espfs create --unpack`, with GNU tar as the judge."""

import gzip
import lzma
import os
import random
import subprocess
import tarfile
import zipfile

import pytest

from harness import (ESPFS, Symlink, assert_same_tree, create, espfs, espfs_fails, random_tree,
                     read_files, run, write_tree)
from sources import (AWKWARD_NAMES, assert_rsync_agrees, extracted, listed, member, tar_of,
                     write_awkward_tree, write_deep)

GNU_TAR = ["tar", "--xattrs", "--xattrs-include=*", "--acls", "--numeric-owner"]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    previous = os.umask(0o022)
    yield
    os.umask(previous)


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "a.esp"


def unpack(archive, data, *options, **keywords):
    return espfs("create", "-f", "--unpack", archive, "-", *options, input=data, **keywords)


def directory(name):
    return member(name, type=tarfile.DIRTYPE)


def link(name, target):
    return member(name, type=tarfile.LNKTYPE, linkname=target)


def symlink(name, target):
    return member(name, type=tarfile.SYMTYPE, linkname=target)


CASES = {
    "no members": [],
    "dots and slashes": [directory("./"), member("./f", b"1"), member("/abs", b"2"),
                         member("a//b/./c", b"3")],
    "no parents": [member("a/b/c/f", b"1"), member("a/g", b"2")],
    "parent after child": [member("a/f", b"1"), directory("a")],
    "one name twice": [member("f", b"first"), member("./f", b"last", mode=0o600)],
    "file then directory": [member("x", b"1"), directory("x"), member("x/f", b"2")],
    "directory then file": [directory("x"), member("x", b"1")],
    "symlink then file": [member("t", b"1"), symlink("x", "t"), member("x", b"2")],
    "symlink then directory": [directory("t"), symlink("x", "t"), directory("x"), member("x/f")],
    "through a symlink": [directory("usr/lib"), symlink("lib", "usr/lib"), member("lib/f", b"1"),
                          link("g", "lib/f")],
    "hard links": [member("a", b"1"), link("d/b", "./a"), link("c", "/d/b")],
    "hard link to a symlink": [symlink("s", "nowhere"), link("t", "s")],
    "hard link to itself": [member("a", b"1"), link("a", "a")],
    "linked file replaced": [member("a", b"old"), link("b", "a"), member("a", b"new")],
    "long names": [member("d" * 200 + "/" + "f" * 255, b"1"), symlink("s", "t" * 300),
                   link("h", "d" * 200 + "/" + "f" * 255)],
    "awkward names": [entry for name in map(os.fsdecode, AWKWARD_NAMES) for entry in
                      (member(name, b"x"), symlink("s/" + name, name), link("h/" + name, name))],
    "times": [member("old", mtime=-1000), member("future", mtime=2**33)],
}


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT], ids=["gnu", "pax"])
@pytest.mark.parametrize("case", CASES)
def test_mount_equals_what_gnu_tar_unpacks(tmp_path, archive, mount, case, form):
    data = tar_of(*CASES[case], form=form)
    expected = write_tree(tmp_path / "expected", {})
    run("tar", "xpC", expected, "--numeric-owner", input=data)
    # GNU tar gives the directories that it makes up the present time.
    for path, _, _ in os.walk(expected):
        os.utime(path, (10**9, 10**9))
    unpack(archive, data, env={"LC_ALL": "C"})
    in_c_locale = archive.read_bytes()
    unpack(archive, data, env={"LC_ALL": "C.UTF-8"})
    assert archive.read_bytes() == in_c_locale
    assert_same_tree(mount(archive), expected)


@pytest.mark.parametrize("options", [
    "--format=gnu", "--format=oldgnu", "--format=pax --sparse-version=0.0",
    "--format=pax --sparse-version=0.1", "--format=pax --xattrs --acls", "--format=pax --acls",
])
def test_every_kind_of_member_from_gnu_tar(tmp_path, archive, options):
    source = write_awkward_tree(tmp_path / "source", with_socket=False)
    run("tar", "cf", "x.tar", "--sparse", *options.split(), "-C", source, ".")
    run(*GNU_TAR, "-xpf", "x.tar", "-C", write_tree(tmp_path / "expected", {}))
    assert_rsync_agrees(extracted(create(archive, "--unpack", "x.tar")), "expected")


def test_paths_past_4096_bytes(tmp_path, archive):
    source = write_tree(tmp_path / "source", {})
    write_deep(source, 30, "d" * 200)
    unpack(archive, run("tar", "c", "--format=pax", "-C", source, ".").stdout)
    assert_same_tree(extracted(archive), source)


@pytest.mark.parametrize("bad, cause", [
    (member("../up", b"x"), "contains '..'"),
    (member("a/../../up", b"x"), "contains '..'"),
    (member(".", b"x"), "has no name"),
    (member("n" * 256, b"x"), "File name too long"),
    (member("a/below", b"x"), "Not a directory"),
    (member("out/passwd", b"x"), "Not a directory"),
    (member("loop/f", b"x"), "Not a directory"),
    (link("h", "missing"), "hard link to a missing file"),
    (link("h", "../y/z"), "hard link to a missing file"),
    (link("h", "."), "hard link to a directory"),
    (symlink("s", ""), "symlink without a target"),
], ids=lambda value: value if isinstance(value, str) else "")
def test_impossible_member_is_named_and_left_out(archive, bad, cause):
    data = tar_of(member("a"), symlink("out", "/etc"), symlink("loop", "loop"), bad, member("z"))
    line = espfs_fails("create", "--unpack", archive, "-", input=data, status=1)
    assert line.startswith(f"espfs: standard input: {bad[0].name}: ") and cause in line
    assert listed(archive) == ["a", "loop", "out", "z"]


@pytest.mark.parametrize("writer", ["tar --xattrs -cf - f", "bsdtar --format=pax -cf - f",
                                    f"{ESPFS} extract --tar f.esp"], ids=["gnu", "bsd", "espfs"])
def test_escapes_in_the_names_of_attributes(tmp_path, archive, writer):
    name = "user.a=b 100% \u00e9"
    os.setxattr(write_tree(tmp_path, {"f": ""}) / "f", name, b"1")
    create(tmp_path / "f.esp", "f")
    unpack(archive, run(*writer.split()).stdout)
    assert os.listxattr(extracted(archive) / "f") == [name]


@pytest.mark.parametrize("user", ["no-such-user", 4_000_000_000])
def test_acl_of_an_unknown_user_is_reported(archive, user):
    acl = f"user::rw-,user:{user}:rw-,group::r--,mask::rw-,other::---"
    data = tar_of(member("f", mode=0o660, pax_headers={"SCHILY.acl.access": acl}))
    assert b"f: its ACL names an unknown user" in unpack(archive, data, status=1).stderr
    assert (extracted(archive) / "f").stat().st_mode & 0o777 == 0o640


def test_tar_cut_at_any_block_is_reported(tmp_path, archive):
    data = tar_of(member("a", b"1" * 700), member("n" * 200, b"2" * 512), directory("d"))
    between = {1536: ["a"], 3584: ["a", "n" * 200], 4096: ["a", "d", "n" * 200]}
    between[4096 + 300] = between[4096]
    for size in [*range(0, 4096 + 1, 512), *range(300, 4096 + 512, 512)]:
        (tmp_path / "cut.tar").write_bytes(data[:size])
        status = 1 if size in between else 2
        unpack(archive, data[:size], "--exclude=*", status=status)
        line = espfs_fails("create", "-f", "--unpack", archive, "cut.tar", status=status)
        assert line.startswith("espfs: cut.tar: ") and archive.exists() == (size in between)
        if size in between:
            assert "no end mark" in line and listed(archive) == between[size]
            archive.unlink()


@pytest.mark.parametrize("compressor", ["gzip", "bzip2", "xz", "zstd", "lz4"])
def test_compressed_tar_is_checked_to_its_last_byte(archive, compressor):
    noise = random.Random(1).randbytes(100_000)
    whole = run(compressor, input=tar_of(member("f", noise)) + bytes(300_000)).stdout
    unpack(archive, whole)
    flipped = bytearray(whole)
    flipped[50_000] ^= 1
    for data in (whole[:-1], whole[:len(whole) // 2], bytes(flipped)):
        espfs_fails("create", "-f", "--unpack", archive, "-", input=data)
    assert espfs("cat", archive, "f").stdout == noise


@pytest.mark.parametrize("content, cause", [
    (b"", "is empty"), (None, "Is a directory"),
    (b"#mtree\nf type=file contents=x\n", "is no archive or compressed file of a known kind"),
], ids=["empty", "directory", "text"])
def test_input_of_another_kind(tmp_path, archive, content, cause):
    write_tree(tmp_path, {"x": content})
    assert espfs_fails("create", "--unpack", archive, "x") == f"espfs: x: {cause}"


def test_several_files_go_under_their_names(tmp_path, archive):
    data = tar_of(directory("./"), member("f", b"1"), link("g", "f"))
    files = {"v1.2.tar.gz": gzip.compress(data), "dl/v1.3.TGZ": gzip.compress(data),
             "v2.tar.xz": lzma.compress(data), "v3.0": data, "none.tar": tar_of()}
    write_tree(tmp_path, files)
    espfs("create", "--unpack", archive, *files, "-", input=data)
    assert listed(archive) == ["none"] + [name + tail for name in "stdin v1.2 v1.3 v2 v3.0".split()
                                          for tail in ("", "/f", "/g")]


@pytest.mark.parametrize("form", ["newc", "odc"])
def test_cpio_with_hard_links(tmp_path, archive, form):
    source = write_tree(tmp_path / "source", {**random_tree(1, 9), "first": "linked", b"\xe9": ""})
    os.link(source / "first", source / "second")
    names = b"\0".join(sorted(run("find", "-print0", cwd=source).stdout.split(b"\0")[:-1])) + b"\0"
    data = run("cpio", "-o0H", form, input=names, cwd=source).stdout
    unpack(archive, data)
    assert_same_tree(extracted(archive), source, ignore=["mtime"])
    for excluded, other in (("first", "second"), ("second", "first")):
        unpack(archive, data, "--exclude", excluded, status=(0, 1))
        assert espfs("cat", archive, other).stdout == b"linked"
    espfs_fails("create", "-f", "--unpack", archive, "-", input=data[:data.rindex(b"TRAILER") - 99])


@pytest.mark.parametrize("command", ["zip -qry ../x.zip .", "7z a -snl ../x.7z ."])
def test_zip_and_7z(tmp_path, archive, command):
    tree = {**random_tree(2, 9), "日本/é": "x", "link": Symlink("日本")}
    source = write_tree(tmp_path / "source", tree)
    run(*command.split(), cwd=source, env={"LC_ALL": "C.UTF-8"})
    file = next(tmp_path.glob("x.*"))
    espfs("create", "--unpack", archive, file, env={"LC_ALL": "C"})
    assert_same_tree(extracted(archive), source, ignore=["mtime", "owner"])
    from_file = archive.read_bytes()
    unpack(archive, file.read_bytes(), env={"TMPDIR": str(write_tree(tmp_path / "tmp", {}))})
    assert archive.read_bytes() == from_file and not os.listdir("tmp")
    for compress in (gzip.compress, lzma.compress):
        unpack(archive, compress(file.read_bytes()))
        assert archive.read_bytes() == from_file
    assert "copying it to gone: No such file" in espfs_fails(
        "create", "-f", "--unpack", archive, "-", input=file.read_bytes(), env={"TMPDIR": "gone"})
    os.truncate(file, file.stat().st_size - 10)
    espfs_fails("create", "-f", "--unpack", archive, file)


def test_7z_names_that_become_one_are_reported(tmp_path, archive):
    source = write_tree(tmp_path / "source", {"cafe\u0301": "1", "caf\u00e9": "2", "\u00e8": "3"})
    run("7z", "a", "../x.7z", ".", cwd=source, env={"LC_ALL": "C.UTF-8"})
    line = espfs_fails("create", "--unpack", archive, "x.7z", status=1)
    assert line.startswith("espfs: x.7z: caf\u00e9: takes the place of")


def write_zip(path, system, names):
    with zipfile.ZipFile(path, "w") as file:
        for name in names:
            info = zipfile.ZipInfo(name)
            info.create_system = system
            info.external_attr = 0x20 if system == 0 else 0o100644 << 16
            file.writestr(info, name.encode())


def test_zip_made_on_windows(tmp_path, archive):
    path = tmp_path / "x.zip"
    write_zip(path, 0, ["dir\\sub\\a.txt", "dir\\cafX.txt", "日本\\b.txt"])
    path.write_bytes(path.read_bytes().replace(b"\0dir\\cafX", b"\0dir\\caf\x82"))
    espfs("create", "--unpack", archive, path, env={"LC_ALL": "C"})
    assert listed(archive) == ["dir", "dir/café.txt", "dir/sub", "dir/sub/a.txt", "日本", "日本/b.txt"]


def test_zip_names_are_kept_byte_for_byte(tmp_path, archive):
    path = tmp_path / "x.zip"
    names = ["cafe\u0301", "caf\u00e9", "\u1112\u1161\u11ab", "latinX"]
    write_zip(path, 3, names)
    path.write_bytes(path.read_bytes().replace(b"\0latinX", b"\0latin\xe9"))
    assert read_files(extracted(create(archive, "--unpack", path))) == {
        name.encode().replace(b"X", b"\xe9"): name.encode() for name in names}


def test_zip_with_a_wrong_checksum_or_a_password(tmp_path, archive):
    path = tmp_path / "x.zip"
    write_zip(path, 3, ["name"])
    path.write_bytes(path.read_bytes().replace(b"namename", b"namenone"))
    assert "x.zip: name: " in espfs_fails("create", "--unpack", archive, path)
    run("zip", "-P", "word", "locked.zip", "x.zip")
    assert "locked.zip: x.zip: " in espfs_fails("create", "--unpack", archive, "locked.zip")
    assert not archive.exists()


@pytest.mark.parametrize("form", ["pax", "zip", "newc", "7zip", "iso9660"])
def test_damaged_input_gives_an_error_or_a_sound_archive(tmp_path, archive, form):
    source = write_tree(tmp_path / "source", {"é/f": "text", "l": Symlink("é"), "n" * 120: "x"})
    os.link(source / "é/f", source / "g")
    run("bsdtar", "cf", "whole", "--format", form, "-b1", "-C", source, ".",
        env={"LC_ALL": "C.UTF-8"})
    whole = (tmp_path / "whole").read_bytes()
    used = [offset for offset, byte in enumerate(whole) if byte]
    generator = random.Random(1)
    for _ in range(10 * int(os.environ.get("ESPFS_ROUNDS", 1))):
        data = bytearray(whole)
        data[generator.choice(used)] = generator.randrange(256)
        if unpack(archive, data, status=(0, 1, 2)).returncode < 2:
            espfs("verify", archive)


def test_least_memory_is_enough(archive):
    unpack(archive, gzip.compress(tar_of(member("f", b"text"))), "--memory=32M")
    assert listed(archive) == ["f"]


def test_writer_of_a_pipe_is_read_to_the_end(tmp_path, archive):
    (tmp_path / "x.tar").write_bytes(tar_of(member("f")) + bytes(1 << 20))
    with subprocess.Popen(["cat", "x.tar"], stdout=subprocess.PIPE) as writer:
        espfs("create", "--unpack", archive, "-", stdin=writer.stdout)
        writer.stdout.close()
    assert writer.returncode == 0
