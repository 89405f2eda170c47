"""Awkward input for create, add and extract, and the means to run and to check them."""

import io
import json
import os
import random
import shutil
import signal
import socket
import stat
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest

from harness import ESPFS, Symlink, espfs, run, wait_until, write_tree
from harness.program import Argument, Result
from harness.trees import Directory

MIB = 1 << 20
NOBODY = 65534
AWKWARD_NAMES = [b"caf\xe9", "caf\u00e9".encode(), "cafe\u0301".encode(), b"new\nline", b"n" * 255,
                 b"\xff" * 255, b"-dash", b" ", b"back\\slash", b"\x1b[31m", b".query", b"..."]

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def write_sparse(path: Path, size: int, pieces: dict[int, bytes]) -> None:
    with path.open("wb") as file:
        file.truncate(size)
        for offset, piece in pieces.items():
            file.seek(offset)
            file.write(piece)


def write_deep(root: Path, depth: int, name: str) -> None:
    """A chain of directories. Each has a file that sorts after the next directory."""
    directory = os.open(root, os.O_RDONLY)
    for level in range(depth):
        with open(os.open("z", os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=directory), "w") as file:
            file.write(str(level))
        os.mkdir(name, dir_fd=directory)
        parent, directory = directory, os.open(name, os.O_RDONLY, dir_fd=directory)
        os.close(parent)
    os.close(directory)


def _add_privileged(root: Path) -> None:
    os.mknod(root / "char", stat.S_IFCHR | 0o620, os.makedev(1, 3))
    os.mknod(root / "block", stat.S_IFBLK | 0o660, os.makedev(259, 70000))
    os.chown(root / "setuid", 1234, 3_000_000)
    os.chown(root / "link", 7, 8, follow_symlinks=False)
    os.chmod(root / "locked", 0)
    os.setxattr(root / "plain", "trusted.overlay.origin", b"\0\xff")
    os.setxattr(root / "link", "trusted.on-link", b"1", follow_symlinks=False)
    os.setxattr(root / "fifo", "security.label", b"2")
    capability = bytes.fromhex("0100000200200000" + "00" * 12)
    os.setxattr(root / "setuid", "security.capability", capability)


def write_awkward_tree(root: Path, with_socket: bool = True) -> Path:
    """Every kind of file and of metadata that this user can make."""
    write_tree(root, {
        "plain": "some text\n" * 999, "empty": "", "noise": random.Random(1).randbytes(MIB + 5),
        "setuid": "#!/bin/sh\n", "old": "1", "future": "2", "acl": "3", "locked/in": "4",
        "read-only/file": "5", "sticky": None, "shared/file": "6", "nothing": None,
        "link": Symlink("plain"), "dangling": Symlink(b"/no/\xff/" + b"x" * 4000),
        **{b"names/" + name: name for name in AWKWARD_NAMES},
    })
    os.link(root / "plain", root / "read-only/second")
    os.link(root / "plain", root / "third")
    os.link(root / "link", root / "link2", follow_symlinks=False)
    os.mkfifo(root / "fifo")
    if with_socket:
        directory = os.open(root, os.O_PATH)
        with socket.socket(socket.AF_UNIX) as server:
            server.bind(f"/proc/self/fd/{directory}/socket")
        os.close(directory)
    write_sparse(root / "sparse", 9 * MIB + 1, {MIB: b"a" * 70000, 5 * MIB + 3: b"middle"})
    write_sparse(root / "hole", 3 * MIB, {})
    write_sparse(root / "late", 2 * MIB + 3, {2 * MIB: b"end"})
    os.setxattr(root / "plain", "user.binary", bytes(range(256)))
    os.setxattr(root / "read-only/file", "user.empty", b"")
    os.setxattr(root, "user.root", b"top")
    run("setfacl", "-m", "u:daemon:rw,u:4321:r,g:77:rwx,g::-", root / "acl")
    run("setfacl", "-m", "u:4321:rx,d:u:4321:rwx", root / "shared")
    if os.geteuid() == 0:
        _add_privileged(root)
    for name, mode in {"setuid": 0o6755, "sticky": 0o1777, "read-only/file": 0o400,
                       "read-only": 0o555, ".": 0o750}.items():
        os.chmod(root / name, mode)
    os.utime(root / "old", ns=(0, -1_000_000_000_250_000_000))
    os.utime(root / "future", ns=(0, 5_000_000_000_123_456_789))
    return root


def assert_rsync_agrees(actual: Directory, expected: Directory) -> None:
    """Compares content and all metadata, that of the top directory too."""
    changes = run("rsync", "-aHAXn", "--checksum", "-i", "--delete", "--modify-window=-1",
                  f"{os.fspath(expected)}/", f"{os.fspath(actual)}/").stdout
    assert changes.decode(errors="replace") == ""


def extracted(archive: Path, *paths: Argument) -> Path:
    """Extracts to a new directory beside the archive."""
    directory = archive.with_name(f"{archive.name}.{len(os.listdir(archive.parent))}.out")
    espfs("extract", archive, directory, *paths)
    return directory


def listed(archive: Path) -> list[str]:
    return sorted(map(os.fsdecode, espfs("ls", "-R0", archive).stdout.split(b"\0")[:-1]))


def snapshots(archive: Path) -> list[dict[str, Any]]:
    return list(map(json.loads, espfs("log", "--json", archive).stdout.splitlines()))


def git(repository: Path, *arguments: Argument, time: int = 1_300_000_000, **options: Any) -> bytes:
    identity = {f"GIT_{role}_{field}": value for role in ("AUTHOR", "COMMITTER")
                for field, value in (("NAME", "A"), ("EMAIL", "a@example.org"))}
    settings = {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1",
                "GIT_AUTHOR_DATE": "999999999 +0000", "GIT_COMMITTER_DATE": f"{time} +0200"}
    return run("git", "-C", repository, *arguments, env=identity | settings, **options).stdout


def member(name: str, content: bytes = b"", **fields: Any) -> tuple[tarfile.TarInfo, bytes]:
    info = tarfile.TarInfo(name)
    info.size, info.mtime, info.uid, info.gid = len(content), 10**9, os.getuid(), os.getgid()
    if fields.get("type") == tarfile.DIRTYPE:
        info.mode = 0o750
    for field, value in fields.items():
        setattr(info, field, value)
    return info, content


def tar_of(*members: tuple[tarfile.TarInfo, bytes], form: int = tarfile.PAX_FORMAT) -> bytes:
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w", format=form) as tar:
        for info, content in members:
            tar.addfile(info, io.BytesIO(content))
    return stream.getvalue()


def unprivileged(directory: Path, *arguments: Argument, **options: Any) -> Result:
    """Runs espfs in `directory` as a user who is not root. Paths must be relative."""
    if os.geteuid() != 0:
        return espfs(*arguments, cwd=directory, **options)
    directory.chmod(0o777)
    shutil.copy(ESPFS, directory)
    return run("./espfs", *arguments, cwd=directory, user=NOBODY, group=NOBODY, extra_groups=[],
               **options)


def traced(log: Path, *options: Argument) -> list[str]:
    """The command that runs espfs under strace, where LeakSanitizer does not work."""
    sanitizer = f"ASAN_OPTIONS={os.environ.get('ASAN_OPTIONS', '')}:detect_leaks=0"
    return list(map(str, ["strace", "-f", "-o", log, "-E", sanitizer, *options, ESPFS]))


@contextmanager
def paused(log: Path, call: str, path: Path, *arguments: Argument,
           number: int = 1) -> Iterator[Callable[[], tuple[int, str]]]:
    """Stops espfs after its first `call` on `path`, or the one with `number`. Yields a function
    that lets it go on, and returns its status and stderr."""
    command = traced(log, "-P", path, "-e", f"inject={call}:signal=STOP:when={number}")
    process = subprocess.Popen([*command, *map(str, arguments)], stdout=subprocess.DEVNULL,
                               stderr=subprocess.PIPE, start_new_session=True)

    def resume() -> tuple[int, str]:
        os.killpg(process.pid, signal.SIGCONT)
        complaints = process.communicate()[1]
        return process.returncode, os.fsdecode(complaints)

    try:
        wait_until(lambda: log.exists() and "stopped by SIGSTOP" in log.read_text(), "the pause")
        yield resume
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
