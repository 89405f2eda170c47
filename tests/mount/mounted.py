"""What the mount tests share."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness import ESPFS, Mount, run
from harness.program import Argument, Result

NOBODY = 65534
AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

# Each line costs this expression much work and gives no hit, so a search of them takes minutes.
SLOW_PATTERN = r"^(\w+)*(\w+)*\W\w"
SLOW_TEXT = b"abcdefghijklmn \n" * 50_000


def is_sanitized() -> bool:
    return re.search(rb"__[at]san_init", ESPFS.read_bytes()) is not None


def query(directory: Mount | Path, pattern: str | bytes, flags: str = "") -> Path:
    """The directory of a pattern."""
    name = os.fsdecode(pattern).replace("%", "%25").replace("/", "%2F")
    name = "%2E" + name[1:] if name.startswith(".") else name
    return directory / (".query" + flags) / name


def offsets(pattern: Path) -> list[tuple[bytes, int]]:
    """What .offsets holds, where no path needs quoting."""
    lines = (line.rpartition(b":") for line in (pattern / ".offsets").read_bytes().splitlines())
    return [(path, int(offset)) for path, _, offset in lines]


def hit_names(pattern: Path) -> list[str]:
    return [name for name in os.listdir(pattern) if not name.startswith(".")]


@contextmanager
def fails_with(code: int) -> Iterator[None]:
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == code


def as_nobody(directory: Mount | Path, *command: Argument, status: int | None = 0) -> Result:
    """Runs a command in `directory`, whose parents that user need not be able to enter."""
    return run(*AS_NOBODY, *command, cwd=directory, status=status, env={"LC_ALL": "C"})


def anonymous_memory(mount: Mount) -> int:
    status = Path(f"/proc/{mount.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) << 10


def processor_time(mount: Mount) -> float:
    fields = Path(f"/proc/{mount.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def drop_inodes(mount: Mount) -> None:
    """Makes the kernel forget unused inodes, as it does when memory is short. Needs root."""
    run("mount", "--internal-only", "-o", "remount,ro", "none", mount.path)


def drop_pages(path: Path) -> None:
    """Makes the next read of `path` reach the daemon."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
