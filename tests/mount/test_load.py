"""Many clients, and many queries.

ESPFS_LOAD_SECONDS sets how long the clients run. ESPFS_CORPORA, a list of directories separated by
colons, has each of them checked at full size, and ESPFS_QUERIES more queries are then made before
the daemon's memory is measured:

    ESPFS_LOAD_SECONDS=300 pytest-3 -s tests/mount/test_load.py -k clients
    ESPFS_CORPORA=/usr/include ESPFS_QUERIES=10000 pytest-3 -s tests/mount/test_load.py -k corpus
"""

import errno
import hashlib
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

from harness import naive_search, occurrences, random_text, random_tree, read_files, run, write_tree
from harness.trees import each_file
from mounted import (anonymous_memory, drop_inodes, drop_pages, fails_with, hit_names,
                     is_sanitized, offsets, query)

SECONDS = float(os.environ.get("ESPFS_LOAD_SECONDS", 2))
CORPORA = [Path(path) for path in os.environ.get("ESPFS_CORPORA", "").split(":") if path]
MIB = 1 << 20


def run_client(seed, mnt, source, files, deadline):
    generator = random.Random(seed)
    rounds = 0
    while time.monotonic() < deadline or not rounds:
        name, data = generator.choice(list(files.items()))
        path = Path(os.fsdecode(name))
        drop_pages(mnt / path)
        start, size = generator.randint(0, len(data)), generator.randint(1, 100_000)
        with open(mnt / path, "rb", buffering=0) as file:
            assert os.pread(file.fileno(), size, start) == data[start:start + size]
        drop = os.open(mnt / path.parent, os.O_RDONLY)
        os.posix_fadvise(drop, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(drop)
        assert sorted(os.listdir(mnt / path.parent)) == sorted(os.listdir(source / path.parent))

        # Short patterns recur, so that clients meet in one search.
        pattern = random_text(generator, generator.randint(3, 7), b"abcde_")
        flags = generator.choice(["", "-hex", "-i"])
        hits = naive_search({name: data.lower() for name, data in files.items()}
                            if flags == "-i" else files, pattern)
        found = query(mnt, pattern.hex() if flags == "-hex" else pattern, flags)
        assert len(hit_names(found)) == len(hits)
        assert offsets(found) == hits
        assert offsets(query(found / ".tree", pattern, "-i" if flags == "-i" else "")) == hits
        rounds += 1
    return rounds


@pytest.mark.threads
@pytest.mark.timeout(SECONDS + 300)
def test_sixteen_clients(mount, tmp_path):
    source = write_tree(tmp_path / "source", random_tree(5, files=30, max_size=80_000))
    files = read_files(source)
    mnt = mount(source, "cache_size=8M")
    memory = []
    rounds = 0
    with ThreadPoolExecutor(16) as pool:
        for quarter in range(4):
            deadline = time.monotonic() + SECONDS / 4
            clients = [pool.submit(run_client, 16 * quarter + number, mnt, source, files, deadline)
                       for number in range(16)]
            while wait(clients, min(SECONDS / 8, 5)).not_done and os.geteuid() == 0:
                drop_inodes(mnt)
            rounds += sum(client.result() for client in clients)
            memory.append(anonymous_memory(mnt))
    print(f"{rounds} rounds; MiB after each quarter: {[size // MIB for size in memory]}")
    assert mnt.log() == ""
    assert is_sanitized() or max(memory) <= (8 + 64) * MIB
    if SECONDS >= 40 and os.geteuid() == 0 and not is_sanitized():
        assert memory[-1] <= max(memory[:2]) + 4 * MIB  # the heap takes a while to settle


@pytest.mark.threads
def test_streams_through_long_files(mount, tmp_path):
    generator = random.Random(2)
    text = generator.randbytes(700_000).translate(b"acgt" * 64)
    kinds = [lambda at: text[at:] + b"edit" + text[:at], lambda at: text[:at] + bytes(at),
             generator.randbytes, lambda at: text[:at // 10]]
    files = {f"{number % 3}/{number}": kinds[number % 4](generator.randrange(len(text)))
             for number in range(24)}
    source = write_tree(tmp_path / "source", files)
    os.link(source / "2/8", source / "0/twin")
    mnt = mount(source, "cache_size=8M")
    run("diff", "-r", source, mnt.path)

    # The daemon is left in the middle of a stream, with its archive gone.
    for name in files:
        drop_pages(mnt / name)
    for name in sorted(files)[:8]:
        assert (mnt / name).read_bytes() == files[name]
    assert mnt.log() == ""
    os.truncate(mnt.archive, 0)
    with fails_with(errno.EIO):
        (mnt / "1/4").read_bytes()


def test_results_are_kept_within_bounds(mount):
    if is_sanitized():
        pytest.skip("a sanitizer has an allocator of its own")
    mnt = mount({"n" * 200: "a" * 10_000}, "cache_size=8M")
    total = sum((query(mnt, "a" * length) / ".offsets").stat().st_size for length in range(1, 80))
    assert total > 150 * MIB
    assert anonymous_memory(mnt) <= (8 + 64) * MIB


def draw_patterns(generator, texts, count):
    patterns = []
    while len(patterns) < count:
        for text in generator.choices(texts, [len(text) for text in texts], k=count):
            start = generator.randrange(len(text))
            patterns.append(text[start:start + generator.randint(8, 64)])
        patterns = [pattern for pattern in patterns if len(pattern) >= 8]
    return patterns[:count]


def check_corpus(mount, corpus):
    mnt = mount(corpus, "max_hits=2000000")
    assert run("diff", "-r", "--no-dereference", corpus, mnt.path).stdout == b""

    holders = {}
    for path, data in each_file(corpus):
        holders.setdefault(hashlib.sha1(data).digest(), (data, []))[1].append(path)
    generator = random.Random(1)
    texts = [data for data, _ in holders.values()]
    for pattern in draw_patterns(generator, texts, 200):
        places = [(paths, occurrences(data, pattern)) for data, paths in holders.values()]
        count = sum(len(paths) * len(starts) for paths, starts in places)
        found = query(mnt, pattern.hex(), "-hex") if b"\0" in pattern else query(mnt, pattern)
        assert int((found / ".count").read_text()) == count, pattern
        if count <= 2_000_000:
            assert offsets(found) == sorted((path, start) for paths, starts in places
                                            for start in starts for path in paths), pattern

    for pattern in draw_patterns(generator, texts, int(os.environ.get("ESPFS_QUERIES", 0))):
        assert int((query(mnt, pattern.hex(), "-hex") / ".count").read_text()) > 0
    print(f"{corpus}: {anonymous_memory(mnt) // MIB} MiB")
    assert is_sanitized() or anonymous_memory(mnt) <= (128 + 64) * MIB


@pytest.mark.timeout(0)
@pytest.mark.parametrize("corpus", CORPORA or [None], ids=str)
def test_corpus(mount, tmp_path, corpus):
    check_corpus(mount, corpus or write_tree(tmp_path / "source", random_tree(6, max_size=5000)))
