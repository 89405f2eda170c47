"""`espfs query`."""

import random

import pytest

from harness import Symlink, espfs, espfs_fails, naive_search, random_tree

FILES = {
    "d/a": "aaa Word\nword_s word\r\n",
    "d/link": Symlink("a"),
    "d-e": b"\0word\xff",
    'q"\n': "word",
}


@pytest.fixture
def archive(make_archive):
    return make_archive(FILES)


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_a_naive_search(make_archive, seed):
    tree = random_tree(seed)
    generator = random.Random(seed)
    texts = [entry for entry in tree.values() if isinstance(entry, bytes) and entry]
    patterns = [b"absent!"]
    for text in generator.choices(texts, k=30):
        start = generator.randrange(len(text))
        patterns.append(text[start:start + generator.choice([1, 2, 4, 9, 100, 5000])])
    hits = [naive_search(tree, pattern) for pattern in patterns]

    command = ["query", "--hex", "-f", "-", make_archive(tree)]
    listed = "\n".join(pattern.hex() for pattern in patterns).encode()
    assert espfs(*command, "--count", input=listed).stdout.split() \
        == [b"%d" % len(each) for each in hits]
    assert espfs(*command, input=listed).stdout.splitlines() \
        == [b"%s:%d" % hit for each in hits for hit in each]


@pytest.mark.parametrize("arguments, expected", [
    (["aa"], b"d/a:0\nd/a:1\n"),
    (["-P", "aa"], b"d/a:0\n"),
    (["word"], b'd-e:1\nd/a:9\nd/a:16\n"q\\"\\n":0\n'),
    (["word", "d"], b"a:9\na:16\n"),
    (["word", "d/link"], b"a:9\na:16\n"),
    (["-iw", "word", "d"], b"a:4\na:16\n"),
    (["-I", "--count", "word"], b"3\n"),
    (["d\nw"], b"d/a:7\n"),
    (["--hex", "0077"], b"d-e:0\n"),
    (["--lines", "word"], b'Binary file d-e matches\nd/a:2:word_s word\r\n"q\\"\\n":1:word\n'),
    (["--files", "word"], b'd-e\nd/a\n"q\\"\\n"\n'),
    (["--files0", "-i", "word"], b'd-e\0d/a\0q"\n\0'),
], ids=repr)
def test_options(archive, arguments, expected):
    assert espfs("query", archive, *arguments).stdout == expected


@pytest.mark.parametrize("listed, count, warning", [
    (b"word\n", b"4\n", b""),
    (b"word\r\n", b"1\n", b"the CR"),
    ("word".encode("utf-8-sig"), b"0\n", b"the byte order mark"),
    ("word".encode("utf-16"), b"0\n", b"the byte order mark"),
])
def test_pattern_file_from_windows(archive, listed, count, warning):
    result = espfs("query", "-cf", "-", archive, input=listed, status=(0, 1))
    assert result.stdout == count
    assert result.stderr.startswith(b"espfs: -:1: warning: " + warning) if warning \
        else not result.stderr


def test_no_hit(archive):
    assert espfs("query", archive, "%2F", status=1).stdout == b""
    assert espfs("query", "--count", archive, "--", "-x", status=1).stdout == b"0\n"


@pytest.mark.parametrize("arguments, complaint", [
    ([""], "pattern: empty"),
    (["--hex", "0"], "pattern '0': not pairs of hex digits"),
    (["-P", "["], "pattern '[': missing terminating ]"),
    (["word", "missing"], "missing: No such file"),
    (["-f", "-"], "-:2: empty pattern"),
    (["-f", "-", "word", "d"], "either PATTERN or -f FILE"),
    ([], "either PATTERN or -f FILE"),
    (["--count", "--lines", "word"], "only one of"),
], ids=repr)
def test_bad_input(archive, arguments, complaint):
    assert complaint in espfs_fails("query", archive, *arguments, input=b"a\n\nb\n")
