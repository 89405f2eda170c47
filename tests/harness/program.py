"""Running espfs and other programs. Output is always bytes."""

import os
import subprocess
from collections import Counter
from pathlib import Path
from typing import Any

TOP = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("ESPFS_BUILD", TOP / "build")).resolve()
ESPFS = BUILD / "espfs"

Argument = str | bytes | int | Path
Result = subprocess.CompletedProcess[bytes]

# Under ASan, looking for leaks takes as long as the rest of a short run. So only the first few runs
# of each command in a test do.
LEAK_CHECKS = 2
_runs: Counter[tuple[str, Argument]] = Counter()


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
    key = os.environ.get("PYTEST_CURRENT_TEST", ""), arguments[0] if arguments else ""
    _runs[key] += 1
    if _runs[key] > LEAK_CHECKS and "ASAN_OPTIONS" in os.environ:
        unchecked = {"ASAN_OPTIONS": f"{os.environ['ASAN_OPTIONS']}:detect_leaks=0"}
        options["env"] = unchecked | options.get("env", {})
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
