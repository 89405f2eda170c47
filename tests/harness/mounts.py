"""Real FUSE mounts."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from .program import ESPFS, run

PATIENCE = 30  # seconds


def why_fuse_is_unusable() -> str | None:
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except OSError as error:
        return f"/dev/fuse: {error.strerror}"
    if not shutil.which("fusermount3"):
        return "fusermount3 is not installed"
    if Path("/") not in mount_points():
        return "/ is not a mount point; bind a chroot's directory onto itself before entering it"
    if os.geteuid() == 0 and run("unshare", "--mount", "true", status=None).returncode != 0:
        return "this process may not mount"
    return None


def wait_until(condition: Callable[[], object], what: str = "the condition") -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.002)


def mount_points() -> list[Path]:
    """In the order of mounting. Touches none of them, so dead mounts are listed too."""
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    fields = (re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), line.split(b" ")[4])
              for line in lines)
    return [Path(os.fsdecode(field)) for field in fields]


def is_mounted(directory: Path) -> bool:
    return directory.parent.resolve() / directory.name in mount_points()


def detach(directory: Path) -> None:
    """Unmounts `directory` even if it is busy or its daemon is dead."""
    command = ["umount", "--lazy"] if os.geteuid() == 0 else ["fusermount3", "-u", "-z"]
    run(*command, directory, status=None)


class Mount:
    """`espfs mount -f` as a child process. `mount / "name"` is a path in the mount.

    As a context manager it unmounts on the way out, and checks that the daemon ended well.
    """

    def __init__(self, archive: Path, path: Path, options: str = "") -> None:
        path.mkdir(exist_ok=True)
        self.archive = archive
        self.path = path
        self._log = tempfile.NamedTemporaryFile()
        self.process = subprocess.Popen(
            [ESPFS, "mount", "-f", archive, path, *(["-o", options] if options else [])],
            stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log)
        wait_until(lambda: is_mounted(path) or self.process.poll() is not None, "the mount")
        assert self.process.poll() is None, f"the mount failed\n{self.log()}"

    def __truediv__(self, name: str | bytes | Path) -> Path:
        return self.path / os.fsdecode(name)

    def __fspath__(self) -> str:
        return str(self.path)

    def __enter__(self) -> "Mount":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def log(self) -> str:
        """What the daemon has printed so far."""
        return Path(self._log.name).read_text(errors="replace")

    def close(self) -> None:
        """Unmounts. The daemon must exit with 0, unless the test has already waited for it."""
        reaped = self.process.returncode is not None
        if is_mounted(self.path):
            detach(self.path)
        try:
            self.process.wait(1)
        except subprocess.TimeoutExpired:
            self._end_busy_daemon()
        assert reaped or self.process.returncode == 0, \
            f"the daemon ended with status {self.process.returncode}\n{self.log()}"

    def _end_busy_daemon(self) -> None:
        """A file that the test left open keeps a detached mount alive."""
        self.process.terminate()
        try:
            self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
