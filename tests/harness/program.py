"""Running espfs and other programs. Output is always bytes."""

import os
import subprocess
from pathlib import Path
from typing import Any

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("ESPFS_BUILD", TOP / "build")).resolve()
ESPFS = BUILD / "espfs"

Argument = str | bytes | int | Path
Result = subprocess.CompletedProcess[bytes]


def run(*command: Argument, status: int | tuple[int, ...] | None = 0, **options: Any) -> Result:
    """Runs a command, which must exit with `status`; None accepts any exit but a signal's.

    `options` are those of subprocess.run(), except that `env` adds to the environment.
    """
    options["env"] = os.environ | options.get("env", {})
    options.setdefault("stdout", subprocess.PIPE)
    options.setdefault("stderr", subprocess.PIPE)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    words = [str(word) if isinstance(word, int) else word for word in command]
    result = subprocess.run(words, **options)
    if status is None:
        accepted = result.returncode >= 0
    else:
        accepted = result.returncode in (status if isinstance(status, tuple) else (status,))
    complaint = (result.stderr or b"").decode(errors="replace")
    assert accepted, f"{words} gave status {result.returncode}, not {status}\n{complaint}"
    return result


def espfs(*arguments: Argument, **options: Any) -> Result:
    """Runs the espfs under test, as run() does."""
    return run(ESPFS, *arguments, **options)


def espfs_fails(*arguments: Argument, status: int = 2, **options: Any) -> str:
    """Runs espfs, which must fail with one line of the form "espfs: ...". Returns that line."""
    lines = espfs(*arguments, status=status, **options).stderr.splitlines()
    assert len(lines) == 1 and lines[0].startswith(b"espfs: "), lines
    return os.fsdecode(lines[0])


def create(archive: Path, *arguments: Argument) -> Path:
    """Runs `espfs create` with these sources and options. Returns `archive`."""
    espfs("create", "--quiet", archive, *arguments)
    return archive
