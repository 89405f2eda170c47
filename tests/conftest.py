"""Fixtures for all Python tests."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import Mount, create, write_tree
from harness.mounts import detach, mount_points, why_fuse_is_unusable
from harness.program import Argument
from harness.trees import Tree

# A sanitizer's default of 1 would pass for "no match".
SANITIZER_STATUS = 86


@pytest.fixture(scope="session", autouse=True)
def sanitizer_logs(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Sends sanitizer reports to files, as a daemon has no stderr."""
    directory = tmp_path_factory.mktemp("sanitizers")
    for variable in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS"):
        ours = f"log_path={directory}/report:exitcode={SANITIZER_STATUS}"
        os.environ[variable] = f"{os.environ.get(variable, '')}:{ours}"
    return directory


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory: pytest.TempPathFactory) -> None:
    """Keeps the tests out of the user's cache of unchanged files."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def nothing_left_behind(sanitizer_logs: Path, tmp_path: Path) -> Iterator[None]:
    """Unmounts whatever a test left below tmp_path, and fails it on any sanitizer report."""
    yield
    for point in reversed(mount_points()):
        if point.is_relative_to(tmp_path):
            detach(point)
    reports = ""
    for log in sanitizer_logs.iterdir():
        reports += log.read_text(errors="replace")
        log.unlink()
    if reports:
        pytest.fail(reports, pytrace=False)


@pytest.fixture(scope="session")
def fuse() -> None:
    """Skips the test where nothing can be mounted, except in CI, which must run every test."""
    if reason := why_fuse_is_unusable():
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture
def make_archive(tmp_path: Path) -> Callable[..., Path]:
    """make_archive(source, *options) archives a directory, or a dict as write_tree() takes.

    A dict is first written to the archive's path less its suffix.
    """
    numbers = itertools.count()

    def make(source: Path | Tree, *options: Argument) -> Path:
        archive = tmp_path / f"archive{next(numbers)}.esp"
        if not isinstance(source, Path):
            source = write_tree(archive.with_suffix(""), source)
        return create(archive, source, *options)

    return make


@pytest.fixture
def mount(fuse: None, make_archive: Callable[..., Path],
          tmp_path: Path) -> Iterator[Callable[..., Mount]]:
    """mount(source, "opt,opt") mounts an archive, or what make_archive() takes, for one test."""
    numbers = itertools.count()
    with ExitStack() as mounts:

        def start(source: Path | Tree, options: str = "") -> Mount:
            if not isinstance(source, Path) or source.is_dir():
                source = make_archive(source)
            return mounts.enter_context(Mount(source, tmp_path / f"mnt{next(numbers)}", options))

        yield start


def pytest_unconfigure(config: pytest.Config) -> None:
    """Ends the run with a line of one fixed form, for scripts."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not hasattr(config, "workerinput"):
        passed, failed, errors, skipped = (len(reporter.stats.get(outcome, []))
                                           for outcome in ("passed", "failed", "error", "skipped"))
        reporter.write_line(f"{passed} passed, {failed + errors} failed"
                            + (f", {skipped} skipped" if skipped else ""))
