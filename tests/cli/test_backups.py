"""Nightly backups: what `add` reads and writes, `remove`, `compact`, and the manual's recipe."""

import json
import os
import random
import re
import shutil
import threading
import time

import pytest

from harness import (BUILD, TOP, Mount, assert_same_tree, espfs, espfs_fails, naive_search,
                     random_text, random_tree, read_files, run, write_tree)
from sources import assert_rsync_agrees, extracted, listed, snapshots, traced, write_awkward_tree


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def info(archive):
    return json.loads(espfs("info", "--json", archive).stdout)


def names(archive):
    return [snapshot["name"] for snapshot in snapshots(archive)]


def back_up(*nights):
    for night in nights:
        espfs("add", "--create", "a.esp", "home", "--as", night)


def settle():
    """A file that has only just changed is not trusted to stay as it is."""
    time.sleep(0.05)


def files_read(tmp_path, night, *options):
    """Adds `home`. Returns the files in it that were read."""
    log = tmp_path / "log"
    run(*traced(log, "-y", "-e", "read,pread64,mmap"), "add", "--create", "a.esp", "home",
        "--as", night, *options)
    return set(re.findall(rf"<{re.escape(str(tmp_path))}/home/(.*?)>", log.read_text()))


@pytest.fixture
def home(tmp_path):
    home = write_tree(tmp_path / "home", {"a": "alpha", "dir/b": "beta", "dir/c": "gamma"})
    if not home.stat().st_ctime_ns % 10**9:
        pytest.skip("this file system keeps whole seconds")
    settle()
    return home


def test_only_changed_files_are_read(tmp_path, home):
    assert files_read(tmp_path, "1") == {"a", "dir/b", "dir/c"}
    assert files_read(tmp_path, "2") == set()

    before = (home / "a").stat()
    (home / "a").write_text("ALPHA")
    os.utime(home / "a", ns=(before.st_atime_ns, before.st_mtime_ns))
    (home / "dir").rename(home / "moved")
    assert files_read(tmp_path, "3") == {"a"}
    assert files_read(tmp_path, "4", "--no-cache") == {"a", "moved/b", "moved/c"}
    assert_same_tree(extracted(tmp_path / "a.esp") / "3", home)


def test_file_that_is_not_older_than_its_reading_is_read_again(tmp_path, home):
    back_up("1")
    for night in range(2, 30):
        (home / "a").write_text(f"{night:5}")
        os.utime(home / "a", (0, 0))
        back_up(str(night))
        if time.time_ns() - (home / "a").stat().st_ctime_ns < 20e6:
            assert "a" in files_read(tmp_path, "last")
            return
    pytest.skip("adding takes longer than a tick of the clock")


@pytest.mark.parametrize("mishap", ["lost", "flipped", "cut", "shared", "new archive", "no room"])
def test_a_bad_cache_costs_only_time(tmp_path, home, mishap):
    back_up("1")
    [cache] = (tmp_path / "cache/espfs").glob("*.files")
    image = bytearray(cache.read_bytes())
    if mishap == "lost":
        cache.unlink()
    elif mishap == "flipped":
        image[48:72], image[120:144] = image[120:144], image[48:72]  # the hashes of two files
        cache.write_bytes(image)
    elif mishap == "cut":
        cache.write_bytes(image[:100])
    elif mishap == "shared":
        cache.chmod(0o666)
    elif mishap == "new archive":
        os.unlink("a.esp")
    else:
        shutil.rmtree("cache")
        write_tree(tmp_path, {"cache": "no directory"})
    assert "dir/b" in files_read(tmp_path, "2")
    assert_same_tree(extracted(tmp_path / "a.esp") / "2", home)
    assert bool(files_read(tmp_path, "3")) == (mishap in ("shared", "no room"))


def test_the_cache_forgets_what_has_changed(tmp_path):
    home = write_tree(tmp_path / "home", {str(number): "x" for number in range(600)})
    sizes = []
    for night in range(7):
        for path in home.iterdir():
            os.utime(path)
        settle()
        back_up(str(night))
        sizes += [path.stat().st_size for path in (tmp_path / "cache/espfs").glob("*.files")]
    assert max(sizes) <= 4 * sizes[0] and files_read(tmp_path, "last") == set()


def test_add_appends_and_says_what_changed(tmp_path):
    generator = random.Random(1)
    home = write_tree(tmp_path / "home", {f"{number % 9}/{number}": generator.randbytes(999)
                                          for number in range(300)})
    archive = tmp_path / "a.esp"
    back_up("mon")
    before, inode = archive.read_bytes(), archive.stat().st_ino
    write_tree(home, {"0/0": "changed", "0/new": "new", "more/new": "new"})
    (home / "1/1").unlink()

    summary = espfs("add", archive, home, "--as", "tue").stdout.decode().splitlines()
    growth = archive.stat().st_size - len(before)
    assert summary[0].startswith(f"{archive}: 601 files, ")
    assert summary[1] == (f"{archive}: 2 new, 1 changed, 298 unchanged; "
                          f"grew by {growth / 1e3:.1f} kB")
    assert archive.stat().st_ino == inode and archive.read_bytes()[128:len(before)] == before[128:]
    assert growth < 10_000


def test_another_hard_link_keeps_the_old_content(tmp_path, home):
    back_up("mon")
    os.link("a.esp", "b.esp")
    before = (tmp_path / "b.esp").read_bytes()
    back_up("tue")
    assert (tmp_path / "b.esp").read_bytes() == before and names("a.esp") == ["mon", "tue"]


def test_mount_keeps_its_commit(tmp_path, home, mount):
    back_up("mon")
    mounted = mount(tmp_path / "a.esp")
    write_tree(home, {"a": "other beta"})
    back_up("tue")
    assert os.listdir(mounted) == ["mon"] and (mounted / "mon/a").read_text() == "alpha"
    assert (mounted / ".query/beta/.count").read_text() == "1\n" and mounted.log() == ""


def test_compact_keeps_everything_and_no_dead_space(tmp_path):
    home = write_awkward_tree(tmp_path / "home")
    back_up("mon", "tue", "wed")
    assert info("a.esp")["dead_bytes"] > 0
    espfs("compact", "a.esp")
    assert info("a.esp")["dead_bytes"] == 0 and names("a.esp") == ["mon", "tue", "wed"]
    espfs("verify", "a.esp")
    assert_rsync_agrees(extracted(tmp_path / "a.esp", "tue") / "tue", home)


@pytest.mark.parametrize("words", ["compact", "add home"])
def test_format_1_is_migrated(tmp_path, home, words):
    shutil.copyfile(TOP / "tests/golden/format1.esp", "a.esp")
    command, *rest = words.split()
    tops = espfs("ls", "-0", "a.esp").stdout.split(b"\0")[:-1]
    before = espfs("extract", "--tar", "a.esp", *tops, status=(0, 1)).stdout
    espfs(command, "a.esp", *rest)
    assert info("a.esp")["format_version"] == 2
    assert espfs("extract", "--tar", "a.esp", *tops, status=(0, 1)).stdout == before
    espfs("verify", "a.esp")


def test_remove_takes_any_path(tmp_path, home):
    os.link(home / "a", home / "dir/link")
    back_up("mon", "tue")
    result = espfs("remove", "a.esp", "/mon/", "tue/./a", "tue/dir/b", "mon/dir")
    assert result.stdout.startswith(b"removed mon\nremoved tue/a\nremoved tue/dir/b\n")
    assert listed("a.esp") == ["tue", "tue/dir", "tue/dir/c", "tue/dir/link"]
    assert espfs("ls", "-l", "a.esp", "tue/dir/link").stdout.split()[1] == b"1"
    assert names("a.esp") == ["tue"] and info("a.esp")["distinct_files"] == 2
    espfs("remove", "a.esp", "tue")
    assert listed("a.esp") == []
    espfs("verify", "a.esp")


@pytest.mark.parametrize("words, complaint", [
    ([], "missing path"),
    (["mon", "gone"], "gone: No such file"),
    (["mon/a/below"], "Not a directory"),
    (["mon/link/b"], "Not a directory"),
    (["/"], "not a path below"),
    ([""], "not a path below"),
    (["mon/../mon"], "not a path below"),
    (["--keep-last=0"], "--keep-last"),
    (["--keep-last=1", "mon"], "holds no series"),
], ids=str)
def test_remove_refuses(tmp_path, home, words, complaint):
    os.symlink("dir", home / "link")
    back_up("mon")
    before = (tmp_path / "a.esp").read_bytes()
    assert complaint in espfs_fails("remove", "a.esp", *words)
    assert (tmp_path / "a.esp").read_bytes() == before


def test_keep_last_counts_each_series_in_the_order_of_adding(tmp_path, home):
    back_up("pc/wed", "pc/thu", "nas/thu", "pc/fri", "nas/fri", "old/1", "old/1/extra", "old/2")
    before = (tmp_path / "a.esp").stat()
    assert espfs("remove", "-n", "--keep-last=2", "a.esp").stdout == b"would remove pc/wed\n"
    assert espfs("remove", "-nq", "--keep-last=2", "a.esp").stdout == b"would remove pc/wed\n"
    assert espfs("remove", "--keep-last=3", "a.esp").stdout == b""
    assert (tmp_path / "a.esp").stat().st_mtime_ns == before.st_mtime_ns

    espfs("remove", "--keep-last=1", "a.esp", "nas")
    assert names("a.esp")[:4] == ["pc/wed", "pc/thu", "pc/fri", "nas/fri"]
    assert b"old/1: kept" in espfs("remove", "--keep-last=1", "a.esp").stderr
    assert names("a.esp") == ["pc/fri", "nas/fri", "old/1", "old/1/extra", "old/2"]


def test_what_only_a_removed_snapshot_held_is_gone(tmp_path):
    generator = random.Random(2)
    text, noise = random_text(generator, 50_000), generator.randbytes(100_000)
    secret, secret_noise = random_text(generator, 3000, b"0123456789"), generator.randbytes(70_000)
    home = write_tree(tmp_path / "home", {"text": text, "noise": noise})
    back_up("mon")
    rules = info("a.esp")["rules"]
    write_tree(home, {"text": text + secret, "noise": noise + secret_noise, "secret-name": ""})
    os.symlink("secret-target", home / "link")
    os.setxattr(home / "secret-name", "user.note", b"secret-value")
    back_up("secret-night")
    shutil.rmtree(home)
    write_tree(home, {"text": text, "noise": noise})
    back_up("wed")
    traces = [b"secret-", *(secret_noise[start:start + 32] for start in (0, 30_000, 69_000))]
    assert all(trace in (tmp_path / "a.esp").read_bytes() for trace in traces)
    assert espfs("query", "--count", "a.esp", secret[:30]).stdout == b"1\n"

    espfs("remove", "a.esp", "secret-night")
    assert not any(trace in (tmp_path / "a.esp").read_bytes() for trace in traces)
    assert espfs("query", "--count", "a.esp", secret[:30], status=1).stdout == b"0\n"
    # Text is not in the file as such, but as rules.
    assert info("a.esp")["rules"] == rules


class Reader(threading.Thread):
    """Compares a mount with the files that it should show, until it is told to stop."""

    def __init__(self, archive, directory, files):
        super().__init__()
        self.mount = Mount(archive, directory, "cache_size=1M")
        self.files = files
        self.stopping = threading.Event()
        self.faults = []

    def run(self):
        generator = random.Random(len(self.files))
        texts = [text for text in self.files.values() if len(text) > 10]
        try:
            while not self.stopping.wait(0.005):
                text = generator.choice(texts)
                start = generator.randrange(len(text) - 4)
                pattern = text[start:start + 4]
                if pattern.count(0) < 2:
                    count = self.mount / ".query-hex" / pattern.hex() / ".count"
                    assert int(count.read_text()) == len(naive_search(self.files, pattern))
                path = generator.choice(list(self.files))
                assert (self.mount / os.fsdecode(path)).read_bytes() == self.files[path]
            assert read_files(self.mount) == self.files and self.mount.log() == ""
        except Exception as fault:
            self.faults.append(fault)


@pytest.mark.parametrize("seed", range(2))
def test_any_series_equals_a_plain_copy(tmp_path, fuse, seed):
    generator = random.Random(seed)
    home = write_tree(tmp_path / "home", random_tree(seed, 15, 5000))
    copy, archive = write_tree(tmp_path / "copy", {}), tmp_path / "a.esp"
    kept = []

    def add(night):
        write_tree(home / str(night % 3), {f"new{night}": random_text(generator, 3000)})
        files = sorted(path for path in home.rglob("*") if path.is_file() and not path.is_symlink())
        with generator.choice(files).open("ab") as file:
            file.write(generator.randbytes(generator.choice([10, 9000])))
        generator.choice(files).unlink()
        kept.append(f"{generator.randrange(100)}-{night}")
        back_up(kept[-1])
        run("cp", "-a", home, copy / kept[-1])

    def step(night):
        action = generator.choice(["add"] * 5 + ["remove", "keep", "compact"])
        if action == "add" or len(kept) < 3:
            add(night)
        elif action == "compact":
            espfs("compact", archive)
        else:
            gone = [generator.choice(kept)] if action == "remove" else kept[:-2]
            espfs("remove", archive, *(gone if action == "remove" else ["--keep-last=2"]))
            for name in gone:
                kept.remove(name)
                shutil.rmtree(copy / name)
        espfs("verify", archive)
        assert names(archive) == kept

    add(0)
    for period in range(5):
        reader = Reader(archive, tmp_path / f"mnt{period}", read_files(copy))
        with reader.mount:
            for name in kept:
                assert_same_tree(reader.mount / name, copy / name)
            reader.start()
            try:
                for night in range(3):
                    step(1 + 3 * period + night)
            finally:
                reader.stopping.set()
                reader.join()
        assert reader.faults == []
    assert read_files(extracted(archive)) == read_files(copy)


def test_the_manuals_recipe(tmp_path):
    page = (TOP / "man/espfs.1").read_text().split("Back up a home directory")[1]
    nightly, rescue = (block.replace("\\e", "\\")
                       for block in re.findall(r"\.Bd .*?\n(.*?)\.Ed", page, re.DOTALL)[:2])
    home = write_tree(tmp_path / "home", {"Documents/tax-notes.txt": "draft\n", "diary": ""})
    notes = home / "Documents/tax-notes.txt"

    def shell(script, day=""):
        return run("sh", "-ec", f"date() {{ echo {day}; }}\n{script}", env={
            "HOME": str(home), "XDG_CACHE_HOME": "", "PATH": f"{BUILD}:{os.environ['PATH']}"})

    days = [f"2026-10-{day}" for day in range(11, 32)]
    days += [f"2026-11-{day:02}" for day in range(1, 12)]
    for day in days:
        if day == "2026-11-02":
            notes.write_text("claim the mileage allowance\n")
        elif day == "2026-11-09":
            notes.unlink()
        (home / "diary").write_text(day)
        shell(nightly, day)
    assert names("home.esp") == days[-30:]
    assert [name for name in listed("home.esp") if name.endswith(".files")] == []

    assert shell(rescue).stdout.decode().splitlines() == [
        *(f"2026-11-0{day}/Documents/tax-notes.txt" for day in range(2, 9)),
        "2026-10-13\tA", "2026-11-02\tM", "2026-11-09\tD"]
    assert notes.read_text() == "claim the mileage allowance\n"
