"""espfs log and espfs diff, against git, patch(1) and naive comparisons."""

import gzip
import json
import os
import random
import re
import shutil
import time

import pytest

from harness import TOP, Symlink, create, espfs, espfs_fails, occurrences, run, write_tree
from harness.histories import (Snapshot, files_in, files_of, git, random_repository, shifts,
                               versions, within)

SEARCHES = [
    (["needle"], lambda text: text.count(b"needle")),
    (["aa"], lambda text: len(occurrences(text, b"aa"))),
    (["Needle needles"], lambda text: text.count(b"Needle needles")),
    (["absent"], lambda text: 0),
    (["needle", "-iw"], lambda text: len(re.findall(rb"(?i)\bneedle\b", text))),
    (["needle", "-I"], lambda text: 0 if b"\0" in text else text.count(b"needle")),
    (["aa", "-P"], lambda text: text.count(b"aa")),
    ([r"[h-n]\w+", "-P"], lambda text: len(re.findall(rb"[h-n]\w+", text))),
    (["006e", "--hex"], lambda text: text.count(b"\0n")),
]


def log(*arguments, **options):
    result = espfs("log", *arguments, status=(0, 1), **options)
    assert result.returncode == (0 if result.stdout else 1) and not result.stderr
    return result.stdout


def diff(*arguments):
    result = espfs("diff", *arguments, status=(0, 1))
    assert result.returncode == (1 if result.stdout else 0) and not result.stderr
    return result.stdout


def names(archive):
    return [line.split(b"\t")[0].decode() for line in log(archive).splitlines()]


def commits_of(repository, archive, *revisions):
    """Each commit's name in the archive. Checks the listing against git on the way."""
    expected = {}
    for line in git(repository, "log", "--format=%H %ct %P:%s", *revisions).splitlines():
        about, subject = line.split(b":", 1)
        commit, seconds, *parents = about.decode().split()
        when = time.gmtime(int(seconds))
        name = time.strftime("%Y%m%d-%H%M%S-", when) + commit[:12]
        expected[name] = (commit, parents, time.strftime("%F %T", when).encode(), subject)
    found = {}
    for line in log(archive, env={"TZ": "UTC"}).splitlines():
        name, *rest = line.split(b"\t")
        commit, parents, *fields = expected.pop(name.decode())
        assert rest == fields
        assert not {other for other, *_ in expected.values()} & set(parents), "parents come first"
        found[commit] = (name, parents[0] if parents else None)
    assert not expected
    return found


def check_commits(repository, archive, paths, searches, *revisions):
    commits = commits_of(repository, archive, *revisions)
    trees = {commit: files_of(repository, commit) for commit in commits}
    snapshots = [Snapshot(name, trees[commit], trees.get(parent, {}))
                 for commit, (name, parent) in commits.items()]
    for path in paths(snapshots):
        assert log(archive, path) == b"".join(b"%s\t%s\n" % v for v in versions(snapshots, path))
        assert log("-S", *searches[0][0], archive, path) == shifts(snapshots, searches[0][1], path)
    for arguments, count in searches:
        assert log("-S", *arguments, archive) == shifts(snapshots, count)
    generator = random.Random(0)
    for _ in range(12):
        old, new = generator.choices(list(commits), k=2)
        assert diff(archive, commits[old][0], commits[new][0]) == \
            git(repository, "diff", "--name-status", "--no-renames", old, new)


def some_paths(snapshots):
    files = {path for snapshot in snapshots for path in snapshot.files}
    return sorted({path.split(b"/")[0] for path in files})[:6] + \
        random.Random(0).sample(sorted(files), 8)


@pytest.mark.parametrize("seed, revisions", [(1, "main"), (2, "main"), (3, "v6..main")])
def test_random_commits(tmp_path, seed, revisions):
    repository = random_repository(tmp_path / "repository", seed)
    archive = create(tmp_path / "a.esp", "--git", repository, "--commits", revisions)
    check_commits(repository, archive, some_paths, SEARCHES, revisions)


def test_this_project(tmp_path):
    if not (TOP / ".git").exists() or int(git(TOP, "rev-list", "--count", "HEAD")) < 20:
        pytest.skip("needs the project's history")
    revisions = git(TOP, "rev-list", "--max-count=12", "HEAD").decode().split()[-1] + "..HEAD"
    archive = create(tmp_path / "a.esp", "--git", TOP, revisions)
    check_commits(TOP, archive, some_paths, [(["espfs_"], lambda text: text.count(b"espfs_"))],
                  revisions)


def test_a_string_in_every_file_of_many_snapshots(make_archive):
    """There are too many files with a hit to go through them."""
    trees = [{b"d%d/%d" % (i % 7, i): (0, b"word " * (1 + i * (i < night) % 3)) for i in range(200)}
             for night in range(6)]
    archive = make_archive({b"%d/%s" % (night, path): text for night, tree in enumerate(trees)
                            for path, (_, text) in tree.items()})
    snapshots = [Snapshot(b"%d" % night, tree, trees[night - 1] if night else {})
                 for night, tree in enumerate(trees)]
    assert log("-S", "word", archive) == shifts(snapshots, lambda text: text.count(b"word"))


@pytest.mark.parametrize("seed", [4, 5])
def test_patches_apply(tmp_path, seed):
    repository = random_repository(tmp_path / "repository", seed, commits=16)
    archive = create(tmp_path / "a.esp", "--git", repository)
    espfs("extract", archive, tmp_path / "all")
    for old, new in [("v0", "v15"), ("v15", "v0"), ("v3", "v9"), ("v12", "v7")]:
        work = shutil.copytree(tmp_path / "all" / old, tmp_path / (old + new), symlinks=True)
        before, after = files_in(work), files_of(repository, new)
        # patch(1) deletes last, so it cannot put a file in place of a directory, or the reverse.
        swaps = any(a != b and (within(a, b) or within(b, a)) for a in before for b in after)
        command = ["git", "apply"] if swaps else ["patch", "-p1", "--force"]
        run(*command, input=diff("-ua", archive, old, new), cwd=work,
            env={"GIT_CEILING_DIRECTORIES": str(tmp_path)})
        assert files_in(work) == after


def test_git_applies_a_patch_with_binary_files_in_it(tmp_path):
    root = write_tree(tmp_path / "tree", {
        "old/a": "x\n", "old/b": "\0a", "old/d": "\0a", "old/e": "1\n",
        "new/a": "x\n", "new/b": "\0b", "new/c": "", "new/d": "\0b", "new/e": "2\n"})
    for name in "ad":
        (root / "new" / name).chmod(0o755)
    patch = diff("-u", create(tmp_path / "a.esp", root), "old", "new")
    run("git", "apply", input=patch, cwd=root / "old",
        env={"GIT_CEILING_DIRECTORIES": str(tmp_path)})
    assert (root / "old/e").read_text() == "2\n" and (root / "old/c").exists()
    assert [name for name in "abcde" if (root / "old" / name).stat().st_mode & 0o100] == ["a", "d"]


def test_git_applies_a_patch_to_a_name_with_a_newline(tmp_path):
    """GNU patch refuses such names, from 2.8 on."""
    root = write_tree(tmp_path / "tree", {"old/new\nline": "1\n", "new/new\nline": "2\n"})
    patch = diff("-u", create(tmp_path / "a.esp", root), "old", "new")
    run("git", "apply", input=patch, cwd=root / "old",
        env={"GIT_CEILING_DIRECTORIES": str(tmp_path)})
    assert files_in(root / "old") == files_in(root / "new")


def test_a_directory_that_is_made_for_a_dump_is_a_snapshot(tmp_path):
    archive = tmp_path / "a.esp"
    espfs("create", archive, write_tree(tmp_path / "tree", {"f": ""}), "--as", "mon")
    for place in "tue/db.sql", "tue/other.sql", "wed/db.sql":
        espfs("add", archive, "-", "--as", place, input=place.encode())
    assert espfs("log", "-S", "db", archive).stdout == b"tue\t0\t1\n"
    assert espfs("log", archive, "db.sql").stdout == b"tue\tA\nwed\tM\n"
    assert "name of a file" in espfs_fails("add", archive, "-", "--as", "thu/", input=b"x")

    espfs("add", archive, "-", "--as", "mon/dumps/db.sql", input=b"x")
    espfs("remove", "--keep-last=1", archive)
    assert espfs("ls", archive).stdout == b"wed\n"


def test_every_kind_of_change_applies_with_patch(tmp_path, make_archive):
    old = {"edit": "1\n2\n3", "gone/file": "x\n", "gone empty": "", "emptied": "x\n", "filled": "",
           "a mode": "x\n", "link": Symlink("a"), "to link": "x\n", "to file": Symlink("a"),
           'a\t"tab"': "1\n", "binary": "\0a"}
    new = {"edit": "1\n4\n3\n", "new/file": "y\n", "new empty": "", "emptied": "", "filled": "y",
           "a mode": "x\n", "link": Symlink("b"), "to link": Symlink("a"), "to file": "y\n",
           'a\t"tab"': "2\n", "binary": "\0b"}
    write_tree(tmp_path / "source/1", old)
    (write_tree(tmp_path / "source/2", new) / "a mode").chmod(0o700)
    archive = make_archive(tmp_path / "source")
    assert b"Binary files a/binary and b/binary differ\n" in diff("-u", archive, 1, 2)
    assert b"--- a/edit\n+++ b/edit\n@@ -2,2 +2,2 @@\n" in diff("-U0", archive, 1, 2)
    run("patch", "-p1", "--force", input=diff("-ua", archive, 1, 2), cwd=tmp_path / "source/1")
    assert files_in(tmp_path / "source/1") == files_in(tmp_path / "source/2")
    assert "diff(1): " in espfs_fails("diff", "-u", archive, 1, 2, env={"PATH": str(tmp_path)})


def test_what_git_cannot_hold(tmp_path, make_archive):
    same = {"touched": "x", "tagged": "x", "closed/file": "x", "empty": None}
    source = tmp_path / "source"
    write_tree(source / "1", {**same, "emptied/file": "x", "to directory": "x", "pipe": "x"})
    write_tree(source / "2", {**same, "emptied": None, "to directory": None, "new": None})
    os.mkfifo(source / "2/pipe")
    (source / "2/closed").chmod(0o700)
    for path in [*source.rglob("*")]:
        os.utime(path, ns=(0, 5))
    os.utime(source / "2/touched", ns=(0, 6))
    os.setxattr(source / "2/tagged", "user.tag", b"red")
    archive = make_archive(source)

    changes = b"M\tclosed\nD\temptied/file\nA\tnew\nT\tpipe\n%sT\tto directory\n%s"
    assert diff(archive, 1, 2) == changes % (b"", b"")
    assert diff("--metadata", archive, 1, 2) == changes % (b"M\ttagged\n", b"M\ttouched\n")
    assert diff("-z", archive, "1/emptied", "2/emptied") == b"D\0file\0"
    assert json.loads(diff("--json", archive, "1/emptied", "2/emptied")) == \
        {"type": "change", "status": "D", "path": "file"}
    assert b"Special files /dev/null and b/pipe differ\n" in diff("-u", archive, 1, 2)
    assert diff(archive, "1/closed", "2/closed") == b""
    assert log(archive, "touched") == b"1\tA\n"
    assert log("--metadata", archive, "/./touched") == b"1\tA\n2\tM\n"
    assert log(archive, "closed") == log(archive, "pipe") == b"1\tA\n2\tM\n"


def test_the_directories_of_the_root_are_snapshots(tmp_path, make_archive):
    source = write_tree(tmp_path / "source", {"v10/d/f": "", "v2/d/f": "", "v2-rc1/d/f": "",
                                              "tab\t/d/f": "", "file": ""})
    for path in [*source.rglob("*")]:
        os.utime(path, (0, 60))
    os.utime(source / "v2/d/f", (0, 86400))
    assert log(make_archive(source), env={"TZ": "UTC"}) == (
        b"v2-rc1\t1970-01-01 00:01:00\t\nv2\t1970-01-02 00:00:00\t\n"
        b'v10\t1970-01-01 00:01:00\t\n"tab\\t"\t1970-01-01 00:01:00\t\n')


def test_format_1(tmp_path):
    archive = TOP / "tests/golden/format1.esp"
    espfs("extract", archive, tmp_path / "all", *names(archive), status=(0, 1))
    trees = [files_in(tmp_path / "all" / name) for name in names(archive)]
    snapshots = [Snapshot(name.encode(), tree, before)
                 for name, tree, before in zip(names(archive), trees, [{}, *trees])]
    assert len(snapshots) > 1
    assert log("-S", "e", archive) == shifts(snapshots, lambda text: text.count(b"e"))
    for path in sorted(trees[0] | trees[-1])[:5]:
        assert log(archive, path) == b"".join(b"%s\t%s\n" % v for v in versions(snapshots, path))


def test_added_snapshots_form_series(tmp_path, make_archive):
    archive = make_archive({"first/f": "a"})
    for name, text in [("laptop/wed", "a"), ("server/wed", "aa"), ("laptop/thu", "aaa"),
                       ("server/thu", "aa"), ("again", "a"), ("laptop/thu/extra", "aaaa")]:
        espfs("add", archive, write_tree(tmp_path / "night", {"f": text}), "--as", name)
    assert log(archive, "f") == (b"first\tA\nlaptop/wed\tA\nserver/wed\tA\nlaptop/thu\tM\n"
                                 b"laptop/thu/extra\tA\n")
    assert log("-S", "aa", archive) == \
        b"server/wed\t0\t1\nlaptop/thu\t0\t5\nlaptop/thu/extra\t0\t3\n"
    assert json.loads(log("--json", "-S", "aaa", archive, "f").splitlines()[0]) == {
        "type": "count", "name": "laptop/thu", "predecessor": "laptop/wed", "before": 0, "after": 1}

    espfs("add", "--replace", archive, tmp_path / "night", "--as", "laptop/wed")
    records = [json.loads(line) for line in log("--json", archive).splitlines()]
    assert [(record["name"], record.get("predecessor")) for record in records] == [
        ("first", None), ("server/wed", None), ("laptop/thu", None), ("server/thu", "server/wed"),
        ("again", "first"), ("laptop/thu/extra", None), ("laptop/wed", "laptop/thu")]


def test_decoded_text(make_archive):
    archive = make_archive({"1/f": "word", "2/f": "word word".encode("utf-16"),
                            "3/f": gzip.compress(b"word " * 30)})
    assert log("-z", "-S", "word", archive) == log("-z", "-S", "word", archive, "f") == \
        b"1\t0\t1\n2\t1\t2\n3\t2\t30\n"


def test_errors(make_archive):
    flat, archive = make_archive({"file": "x"}), make_archive({"1/file": "x", "2/file": "x"})
    for arguments in ([flat], [flat, "file"], ["-S", "x", flat]):
        assert espfs_fails("log", *arguments) == f"espfs: {flat}: has no snapshots"
    for path in ("none", "1/file", "../1/file", "file/below"):
        assert espfs_fails("log", archive, path).startswith(f"espfs: {path}: no snapshot has")
        assert espfs_fails("log", "-S", "x", archive, path).startswith(f"espfs: {path}: no snap")
    assert espfs_fails("diff", archive, 1, 3) == "espfs: 3: No such file or directory"
    assert espfs_fails("diff", archive, "1/file", 2) == "espfs: 1/file: Not a directory"
    assert "need -S" in espfs_fails("log", "-i", archive)
    assert "empty" in espfs_fails("log", "-S", "", archive)
    assert "only one" in espfs_fails("diff", "-u", "--json", archive, 1, 2)
