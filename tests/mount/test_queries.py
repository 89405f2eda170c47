"""Query directories."""

import errno
import os
import random
import re
import shlex
from urllib.parse import unquote_to_bytes

import pytest

from harness import (TOP, Symlink, naive_search, random_text, random_tree, read_files, run,
                     wait_until, write_tree)
from mounted import drop_inodes, drop_pages, fails_with, hit_names, needs_root, offsets, query

VIEWS = [".count", ".files", ".files0", ".lines", ".offsets", ".tree"]


def listed_hits(pattern):
    places = (os.fsencode(name).rpartition(b":") for name in hit_names(pattern))
    return [(unquote_to_bytes(path), int(offset)) for path, _, offset in places]


@pytest.mark.parametrize("seed", [1, 2])
def test_every_view_agrees_with_a_naive_search(mount, seed):
    tree = random_tree(seed, files=60, max_size=3000)
    mnt = mount(tree)
    generator = random.Random(seed)
    scopes = [""] + [name for name, entry in tree.items() if entry is None]
    for _ in range(25):
        scope = generator.choice(["", generator.choice(scopes)])
        files = read_files(mnt.archive.with_suffix("") / scope)
        pattern = random_text(generator, generator.randint(2, 5))
        hits = naive_search(files, pattern)
        paths = sorted({path for path, _ in hits})
        found = query(mnt / scope, pattern)
        assert listed_hits(found) == offsets(found) == hits
        assert (found / ".count").read_text() == f"{len(hits)}\n"
        assert (found / ".files").read_bytes() == b"".join(path + b"\n" for path in paths)
        assert (found / ".files0").read_bytes() == b"".join(path + b"\0" for path in paths)
        assert read_files(found / ".tree") == {path: files[path] for path in paths}
        for name, (path, _) in list(zip(hit_names(found), hits))[::50]:
            assert (found / name).samefile(mnt / scope / os.fsdecode(path))


def test_patterns_as_typed(mount):
    long = "".join(f"{number:04}" for number in range(250))
    names = {"a%2Fb": "a/b", "a%2fb": "a/b", "%2E": ".", "%2e.": "..", "%2Ehelp": ".help",
             "%02x": "%02x", "100%": "100%", "a%20b": "a%20b", "%252F": "%2F", "a b": "a b",
             "-x": "-x", "é": "é", "one\ntwo": "one\ntwo", "q": "q", long: long, ".count": ".count"}
    tree = {"file": "|".join(names.values())}
    mnt = mount(tree)
    for name, pattern in names.items():
        assert offsets(mnt / ".query" / name) == naive_search(tree, pattern.encode()) != []


def test_awkward_paths(mount):
    deep = ["d" * 150 + f"{number}/" + "é%" * 50 for number in range(2)]
    paths = [*deep, "new\nline", "co:lon:1", ".dot/.file", "100%", "%2F", "%~0~x", 'q"\\',
             "n" * 255]
    mnt = mount({path: f"hit {path} hit" for path in paths})
    found = query(mnt, "hit")
    names = hit_names(found)
    assert len(set(names)) == len(names) == 2 * len(paths)
    assert {"new%0Aline:0", "co:lon:1:0", "%2Edot%2F.file:0", "100%25:0", "%252F:0"} < set(names)
    for name, path in zip(names, sorted(paths * 2)):
        assert len(name.encode()) <= 255
        assert os.readlink(found / name) == "../../" + path
        assert os.lstat(found / name).st_size == len(("../../" + path).encode())
        assert (found / name).read_bytes()[int(name.rpartition(":")[2]):].startswith(b"hit")
    assert {'"new\\nline"', '"q\\"\\\\"'} < set((found / ".files").read_text().splitlines())
    assert (found / ".files0").read_text().split("\0") == [*sorted(paths), ""]


def test_only_real_hits_exist(mount):
    found = query(mount({"dir/file": "a word", "other": "none"}), "word")
    assert (found / "dir%2Ffile:2").is_symlink() and (found / "dir%2ffile:2").is_symlink()
    for name in ("dir%2Ffile:1", "dir%2Ffile:02", "dir%2Ffile:99", "DIR%2Ffile:2", "dir:2", ":2",
                 "other:0", "%~0~file:2", "%~9~:2", "dir%2Ffile", ".tree/other", ".tree/dir/fil"):
        assert not os.path.lexists(found / name), name


def test_links(mount, tmp_path):
    source = write_tree(tmp_path / "source", {"a": "word", "link": Symlink("a")})
    os.link(source / "a", source / "b")
    assert hit_names(query(mount(source), "word")) == ["a:0", "b:0"]


def test_long_listing_and_long_view(mount):
    name = "a-name-that-makes-the-view-too-long-for-memory"
    mnt = mount({name: "a" * 150_000, "z": "ab" * 50_000}, "cache_size=0")
    hits = [f"{name}:{at}" for at in range(150_000)] + [f"z:{at}" for at in range(0, 100_000, 2)]
    assert hit_names(query(mnt, "a")) == hits

    text = "".join(hit + "\n" for hit in hits).encode()
    view = query(mnt, "a") / ".offsets"
    with open(view, "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 100, len(text) - 50) == text[-50:]
        assert file.seek(0, os.SEEK_HOLE) == len(text)
        for length in range(2, 11):  # pushes it out of the cache
            assert (query(mnt, "a" * length) / ".offsets").stat().st_size > 4 << 20
        drop_pages(view)
        assert view.read_bytes() == text


@needs_root
def test_view_is_made_on_demand_and_freed_on_forget(mount):
    """A long view shows as a temporary file that the daemon holds open."""
    mnt = mount({"n" * 200: "a" * 25_000})

    def views_held():
        return run("ls", "-l", f"/proc/{mnt.process.pid}/fd", status=None).stdout.count(b"/espfs-")
    idle = views_held()
    assert run("ls", query(mnt, "a")).stdout.count(b"\n") == 25_000
    assert views_held() == idle
    inode = (query(mnt, "a") / ".offsets").stat().st_ino
    assert views_held() == idle + 1
    drop_inodes(mnt)
    wait_until(lambda: views_held() == idle, "the view to be freed")
    assert (query(mnt, "a") / ".offsets").stat().st_ino == inode


@pytest.mark.parametrize("directory", ["", "."])
def test_a_long_view_passes_over_a_relative_tmpdir(mount, monkeypatch, directory):
    monkeypatch.setenv("TMPDIR", directory)
    mnt = mount({"n" * 200: "a" * 25_000})
    (query(mnt, "a") / ".offsets").stat()
    assert b"/tmp/espfs-" in run("ls", "-l", f"/proc/{mnt.process.pid}/fd", status=None).stdout


def test_flags(mount):
    mnt = mount({"text": "Été été étés\r\nx12 y7", "binary": b"\0\xc3\xa9t\xc3\xa9"})
    for flags, pattern, hits in [
        ("", "été", "binary:1 text:6 text:12"),
        ("-i", "ÉTÉ", "binary:1 text:0 text:6 text:12"),
        ("-w", "été", "binary:1 text:6"),
        ("-I", "été", "text:6 text:12"),
        ("-Iwi", "été", "text:0 text:6"),
        ("-P", r"[xy]\d+", "text:20 text:24"),
        ("-iP", r"^X\d", "text:20"),
        ("-hex", "00C3a9", "binary:0"),
    ]:
        assert hit_names(query(mnt, pattern, flags)) == hits.split(), flags
    assert (query(mnt, "été") / ".lines").read_bytes().decode() == \
        "Binary file binary matches\ntext:1:Été été étés\r\n"
    for name in (".query-", ".query-y", ".queryi", ".query-hexi", ".query-i-w"):
        assert not (mnt / name).exists()


def test_text_as_people_save_it(mount):
    long = b"ab " * 3_400_000 + b"task"
    mnt = mount({"bom": "\ufefftask\n", "crlf": "a\r\ntask\r\n", "latin1": b"\n\xe9 task \xff\n",
                 "long": long, "nul": b"\0task\0", "unended": "\n\ntask",
                 "utf16": "task".encode("utf-16")})
    for flags, pattern in ("", "task"), ("-iw", "TASK"), ("-P", r"\btas+k"):
        assert (query(mnt, pattern, flags) / ".lines").read_bytes().split(b"\n") == [
            b"bom:1:\xef\xbb\xbftask", b"crlf:2:task\r", b"latin1:2:\xe9 task \xff",
            b"long:1:" + long, b"Binary file nul matches", b"unended:3:task", b""], flags
    assert hit_names(query(mnt, "task".encode("utf-16-le").hex(), "-hex")) == ["utf16:2"]


@pytest.mark.threads
def test_sparse_hits_in_stored_data(mount):
    """They are scanned for as they are listed, while another thread takes the requests."""
    blocks = [random.Random(number).randbytes(1 << 20) for number in range(8)]
    found = query(mount({"noise": b"needle".join(blocks)}), "needle")
    assert hit_names(found) == [f"noise:{(n << 20) + 6 * (n - 1)}" for n in range(1, 8)]
    assert (found / "noise:1048576").is_symlink() and not (found / "noise:1048577").is_symlink()


def test_bad_patterns(mount):
    mnt = mount({"file": "a" * 60 + "!b"})
    for flags, pattern in (("-P", "(open"), ("-hex", "abc"), ("-hex", "zz")):
        with fails_with(errno.EINVAL):
            query(mnt, pattern, flags).stat()
        assert f"pattern '{pattern}'" in mnt.log()
    with fails_with(errno.E2BIG):
        (query(mnt, r"^(a+)+\1b", "-P") / ".count").read_text()


def test_max_hits(mount):
    mnt = mount({"a": "xxx", "b": "x yyy"}, "max_hits=3")
    assert len(hit_names(query(mnt, "y"))) == 3
    for found in (query(mnt, "x"), query(mnt, "[x]", "-P")):
        for attempt in (lambda: os.listdir(found), (found / ".offsets").read_text,
                        (found / ".lines").read_text):
            with fails_with(errno.EFBIG):
                attempt()
        assert (found / ".count").read_text() == "4\n"
        assert (found / ".files").read_text() == "a\nb\n"
        assert os.listdir(found / ".tree") == ["a", "b"]
    assert "max_hits=3" in mnt.log()


def test_names_of_query_directories(mount):
    tree = {".query": "real word", "dir/file": "word"}
    mnt = mount(tree)
    assert (mnt / ".query").read_text() == "real word"
    assert (mnt / ".query-i/WORD/.tree/.query").read_text() == "real word"
    assert os.listdir(mnt / "dir") == ["file"]
    assert os.listdir(mnt / "dir/.query") == [".help"]
    assert "UTF-16" in (mnt / "dir/.query/.help").read_text()
    assert sorted(os.listdir(mnt / "dir/.query/absent")) == VIEWS

    renamed = mount(tree, "querydir=@")
    assert (renamed / "@-i/WORD/.count").read_text() == "2\n"
    assert not (renamed / "dir/.query").exists()
    assert not (mount(tree, "query=off") / "dir/.query").exists()


def test_trees_nest(mount):
    mnt = mount({"d/both": "one two", "d/one": "one", "d/two": "two", "d-": "one two", "e": "two"})
    tree = query(mnt, "one") / ".tree"
    assert hit_names(query(tree, "two")) == ["d-:4", "d%2Fboth:4"]
    assert (query(tree / "d", "two") / "both:4").read_text() == "one two"
    assert read_files(query(tree / "d", "two") / ".tree") == {b"both": b"one two"}
    for _ in range(31):
        tree = query(tree, "two") / ".tree"
    assert sorted(read_files(tree)) == [b"d-", b"d/both"]
    with fails_with(errno.ELOOP):
        query(tree, "two").stat()


def test_wide_tree(mount):
    tree = {f"{number}{end}": "word" if number % 3 else ""
            for number in range(700) for end in ("-file", "/a", "/b")}
    found = query(mount(tree), "word") / ".tree"
    expected = {path.partition("/")[0] for path, text in tree.items() if text}
    assert sorted(os.listdir(found)) == sorted(expected)


def test_tools_see_only_the_tree(mount, tmp_path):
    """With max_hits=1, any query that a tool started would fail and be logged."""
    tree = {"a/b/yes": "word word\n", "a/no": "other\n", "top": "word\n"}
    mnt = mount(tree, "max_hits=1")
    pruned = query(mnt, "word") / ".tree"
    for root, files in ((mnt.path, sorted(tree)), (pruned, ["a/b/yes", "top"])):
        copy = tmp_path / f"copy{len(files)}"
        for command in ("find . -type f", "grep -rl . .", "rg -l . .", "du -a",
                        "tar -cf - . | tar -tf -", f"rsync -a ./ {copy}"):
            result = run("sh", "-c", command, cwd=root)
            assert result.stderr == b"" and b".query" not in result.stdout, command
        assert read_files(copy) == {path.encode(): tree[path].encode() for path in files}
    assert mnt.log() == ""


def test_recipes_of_the_manual(mount, tmp_path):
    mnt = mount({
        "v1/a b.c": "p = kmalloc(1, GFP_ATOMIC);\nkfree(p);\n",
        "v2/c.c": "\nq = kmalloc(2, 0);\nkfree_rcu(q);\n",
        "v3/d.c": "kfree_rcu(GFP_ATOMIC);\n",
    })
    examples = (TOP / "man/espfs-query.7").read_text().partition(".Sh EXAMPLES")[2]
    recipes = [line.replace(r"\(aq", "'").replace(r"\e", "\\")
               for line in re.findall(r"^\$ (.*)", examples, re.MULTILINE)]
    # Visits the second hit, and writes its line out.
    vim = ("vim() { \"$(type -P vim vim.tiny | head -n 1)\" -u NONE -i NONE -n -es \"$@\""
           f" -c cnext -c {shlex.quote(f'.w! {tmp_path}/line')} -c q!; cat {tmp_path}/line; }}; ")
    outputs = [run("bash", "-c", vim + recipe, cwd=mnt).stdout.decode() for recipe in recipes]
    assert outputs == [
        "v2\nv3\n",
        ".query/GFP_ATOMIC/.tree/v1/a b.c:1:p = kmalloc(1, GFP_ATOMIC);\n",
        "q = kmalloc(2, 0);\n",
        " 2 v1/a b.c\n 3 v2/c.c\n 5 total\n",
        "v1/a b.c\n",
    ]
