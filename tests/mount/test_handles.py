"""File handles, by which an NFS server finds files that the kernel has forgotten."""

import ctypes
import errno
import os
import struct

import pytest

from harness import Symlink, create, write_tree
from mounted import drop_inodes, fails_with, needs_root

pytestmark = needs_root

LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
HANDLE = struct.Struct("IiIII")  # size and type; then FUSE's node id, in halves, and generation
TREE = {"a/first": "linked", "a/link": Symlink("first"), "a/out": "outside",
        "b/c/d/file": "deep", "b/top": "top"}


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def handle_of(path):
    handle = ctypes.create_string_buffer(HANDLE.pack(12, 0, 0, 0, 0), HANDLE.size)
    checked(LIBC.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


def follow(mnt, handle):
    """The inode number behind a handle, and a file's text or a directory's path."""
    drop_inodes(mnt)
    root = os.open(mnt, os.O_RDONLY)
    try:
        fd = checked(LIBC.open_by_handle_at(root, handle, os.O_PATH))
    finally:
        os.close(root)
    try:
        path = f"/proc/self/fd/{fd}"
        if os.path.isfile(path):
            with open(path) as file:
                return os.fstat(fd).st_ino, file.read()
        return os.fstat(fd).st_ino, os.readlink(path) if os.path.isdir(path) else None
    finally:
        os.close(fd)


@pytest.fixture
def source(tmp_path):
    source = write_tree(tmp_path / "source", TREE)
    os.link(source / "a/first", source / "b/twin")
    os.link(source / "a/link", source / "b/link", follow_symlinks=False)
    return source


@pytest.mark.parametrize("options, top", [("", "b"), ("subdir=b", ".")])
def test_handles_outlast_inodes_and_mounts(mount, source, options, top):
    first = mount(source, options)
    second = mount(first.archive, options)
    for name, text in (("c/d/file", "deep"), ("twin", "linked"), ("link", None), ("c/d", None),
                       ("c", None), (".", None)):
        handle, inode = handle_of(first / top / name), os.lstat(first / top / name).st_ino
        for mnt in (first, second):
            is_directory = (source / "b" / name).is_dir()
            assert follow(mnt, handle) == (inode, str(mnt / top / name) if is_directory else text)
    assert first.log() == second.log() == ""


def test_handles_of_another_archive_are_stale(mount, source):
    mnt = mount(source)
    handle = handle_of(mnt / "b/top")
    mnt.close()
    create(mnt.archive.with_suffix(".new"), write_tree(source, {"b/new": ""})).rename(mnt.archive)
    with fails_with(errno.ESTALE):
        follow(mount(mnt.archive), handle)


def test_handles_of_nothing_on_the_mount_are_stale(mount, source):
    whole = mount(source)
    part = mount(whole.archive, "subdir=b")
    handles = [handle_of(whole / name) for name in ("a", "a/out", "b")]
    handles += [handle_of(part / name) for name in (".query/top", ".query/top/.count")]
    size, kind, _, _, generation = HANDLE.unpack(handles[0])
    handles += [HANDLE.pack(size, kind, high, 1000, generation) for high in (0, 1, 1 << 30)]
    for handle in handles:
        with fails_with(errno.ESTALE):
            follow(part, handle)
    assert part.log() == ""
