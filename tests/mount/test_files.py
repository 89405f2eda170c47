"""The archive's own files, through a mount."""

import errno
import mmap
import os
import random
import socket
import stat

import pytest

from harness import Symlink, assert_same_tree, random_tree, run, write_tree
from mounted import NOBODY, fails_with, needs_root


@pytest.mark.parametrize("seed, options", [(1, ""), (2, "cache_size=0"), (3, "query=off")])
def test_random_tree(mount, tmp_path, seed, options):
    source = write_tree(tmp_path / "source", random_tree(seed, files=40, max_size=50_000))
    mnt = mount(source, options)
    assert_same_tree(mnt, source)
    run("diff", "-r", "--no-dereference", source, mnt.path)


@needs_root
def test_rsync_finds_no_difference(mount, tmp_path):
    source = write_tree(tmp_path / "source", {
        "plain": "text", "empty": "", "dir/old": "1", "dir/late": "2", b"\xff\n": "3",
        "n" * 255: "4", "e\u0301": "5", "link": Symlink("t" * 4095), "void": None})
    os.link(source / "plain", source / "dir/twin")
    os.mkfifo(source / "fifo")
    os.mknod(source / "char", stat.S_IFCHR | 0o600, os.makedev(300, 70000))
    os.mknod(source / "block", stat.S_IFBLK | 0o640, os.makedev(8, 1))
    os.mknod(source / "socket", stat.S_IFSOCK | 0o700)
    os.chown(source / "empty", NOBODY, 7)
    os.chmod(source / "empty", 0o6755)
    os.utime(source / "dir/old", ns=(0, -10**18 + 1))
    os.utime(source / "dir/late", ns=(0, 5 * 10**18 + 7))
    for name in ("user.a", "trusted.b", "security.c"):
        os.setxattr(source / "plain", name, b"\0" + name.encode())
    run("setfacl", "-m", "u:12:rx,d:g:13:r", source / "dir")

    for options in ("", "allow_other"):
        mnt = mount(source, options)
        assert_same_tree(mnt, source)
        assert run("rsync", "-aHAXn", "--checksum", "-i", f"{mnt.path}/", source).stdout == b""
        with fails_with(errno.EACCES):
            open(mnt / "char")


def test_numbers(mount, tmp_path):
    source = write_tree(tmp_path / "source", {"a": "x" * 513, "same": "x" * 513, "d/e/f": "",
                                              "d/g": None, "link": Symlink("a")})
    os.link(source / "a", source / "d/twin")
    mnt = mount(source)
    again = mount(mnt.archive)
    names = [".", "a", "same", "d", "d/e", "d/e/f", "d/g", "link"]
    inodes = [os.lstat(mnt / name).st_ino for name in names]
    assert len(set(inodes)) == len(names)
    assert inodes == [os.lstat(again / name).st_ino for name in names]
    assert all(entry.inode() == os.lstat(entry).st_ino for entry in os.scandir(mnt / "d"))
    assert [os.lstat(mnt / name).st_nlink for name in names] == [3, 2, 1, 4, 2, 1, 2, 1]
    assert [os.stat(mnt / name).st_blocks for name in ("a", "d/e/f")] == [2, 0]

    totals = os.statvfs(mnt)
    assert 0 <= totals.f_blocks * totals.f_frsize - mnt.archive.stat().st_size < totals.f_frsize
    assert (totals.f_files, totals.f_bavail, totals.f_namemax) == (9, 0, 255)
    with fails_with(errno.ENAMETOOLONG):
        os.stat(mnt / ("n" * 256))


def test_nothing_can_be_written(mount):
    mnt = mount({"file": "text", "dir": None}, "rw,dev,suid")
    file, new = mnt / "file", mnt / "new"
    for change in (lambda: open(file, "r+"), lambda: open(new, "w"), new.mkdir, file.unlink,
                   (mnt / "dir").rmdir, lambda: file.rename(new), lambda: file.chmod(0),
                   lambda: os.truncate(file, 0), lambda: os.utime(file), lambda: os.link(file, new),
                   lambda: new.symlink_to("file"), lambda: os.setxattr(file, "user.a", b""),
                   lambda: socket.socket(socket.AF_UNIX).bind(str(new))):
        with fails_with(errno.EROFS):
            change()
    flags = os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV
    assert os.statvfs(mnt).f_flag & flags == flags


def test_holes(mount, tmp_path):
    source = write_tree(tmp_path / "source", {})
    with open(source / "sparse", "wb") as file:
        file.seek(5 << 30)
        file.write(b"x" * (1 << 20))
        file.truncate(6 << 30)
    mnt = mount(source)
    with open(mnt / "sparse", "rb", buffering=0) as file:
        assert os.fstat(file.fileno()).st_blocks == (1 << 20) // 512
        assert file.seek(7, os.SEEK_HOLE) == 7
        assert file.seek(7, os.SEEK_DATA) == 5 << 30
        assert file.seek(5 << 30, os.SEEK_HOLE) == (5 << 30) + (1 << 20)
        for offset, whence in ((11 << 29, os.SEEK_DATA), (6 << 30, os.SEEK_HOLE)):
            with fails_with(errno.ENXIO):
                file.seek(offset, whence)
        assert os.pread(file.fileno(), 4, (5 << 30) - 2) == b"\0\0xx"


def test_mapping_and_running(mount, tmp_path):
    data = random.Random(1).randbytes(300_000)
    source = write_tree(tmp_path / "source", {"data": data, "script": "#!/bin/sh\necho ran\n"})
    (source / "script").chmod(0o755)
    mnt = mount(source)
    with open(mnt / "data", "rb") as file:
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
            assert mapped[:] == data
    assert run(mnt / "script").stdout == b"ran\n"
    with fails_with(errno.EACCES):
        run(mount(source, "noexec") / "script")


@pytest.mark.parametrize("options", ["", "default_permissions"])
def test_access_agrees_with_the_source(mount, tmp_path, options):
    source = write_tree(tmp_path / "source", {"plain": "a", "script": "a", "dir": None,
                                              "link": Symlink("plain")})
    (source / "script").chmod(0o744)
    os.mkfifo(source / "fifo")
    mnt = mount(source, options)
    for name in os.listdir(source):
        for wanted in (os.F_OK, os.R_OK, os.X_OK, os.R_OK | os.X_OK):
            assert os.access(mnt / name, wanted) == os.access(source / name, wanted), name
    assert not os.access(mnt / "plain", os.W_OK)
    assert os.access(mnt / ".query/a", os.X_OK) and not os.access(mnt / ".query/a/.count", os.X_OK)


@needs_root
def test_nosymfollow(mount):
    tree = {"file": "text", "link": Symlink("file")}
    mnt = mount(tree, "nosymfollow")
    assert os.readlink(mnt / "link") == "file"
    with fails_with(errno.ELOOP):
        open(mnt / "link")
    assert (mount(tree, "nosymfollow,symfollow") / "link").read_text() == "text"


@pytest.mark.parametrize("options, modes", [
    ("umask=027", [0o750, 0o750, 0o777]), ("umask=0,fmask=133", [0o644, 0o777, 0o777]),
    ("dmask=077", [0o604, 0o700, 0o777])])
def test_masks(mount, tmp_path, options, modes):
    source = write_tree(tmp_path / "source", {"file": "", "dir": None, "link": Symlink("file")})
    (source / "file").chmod(0o604)
    mnt = mount(source, options)
    assert [stat.S_IMODE(os.lstat(mnt / name).st_mode) for name in ("file", "dir", "link")] == modes


def test_mime_type_is_there_but_not_listed(mount):
    mnt = mount({"page": "<!DOCTYPE html><html></html>\n", "text": "words\n", "dir": None})
    assert os.getxattr(mnt / "page", "user.mime_type") == b"text/html"
    assert os.getxattr(mnt / "text", "user.mime_type") == b"text/plain"
    assert "user.mime_type" not in os.listxattr(mnt / "page")
    for path, name in (("dir", "user.mime_type"), ("text", "user.other")):
        with fails_with(errno.ENODATA):
            os.getxattr(mnt / path, name)
    assert mnt.log() == ""


def test_large_directory(mount):
    names = [f"{number:x}" * (number % 40 + 1) + "." + str(number) for number in range(3000)]
    assert os.listdir(mount(dict.fromkeys(names, ""))) == sorted(names)


def test_owner_options(mount):
    status = os.stat(mount({"file": ""}, "uid=root,gid=4321") / "file")
    assert (status.st_uid, status.st_gid) == (0, 4321)


def test_subdir(mount, tmp_path):
    source = write_tree(tmp_path / "source", {"a,b/c/in": "word", "a,b/d/e": "", "out": "word"})
    os.link(source / "out", source / "a,b/twin")
    mnt = mount(source, 'subdir="a,b"')
    assert_same_tree(mnt, source / "a,b")
    assert (mnt / ".query/word/.files").read_text() == "c/in\ntwin\n"
    assert (mnt / ".query/word/twin:0").read_text() == "word"
