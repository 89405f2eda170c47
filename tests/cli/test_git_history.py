"""Ranges, selected references and --update, on seeded repositories, with git as the judge."""

import os
import random
import time

import pytest

from harness import assert_same_tree, create, espfs, espfs_fails, run
from sources import extracted, git, listed, snapshots, traced

PATHS = [f"{top}{middle}{name}" for top in ("", "a/", "b/", "a-b/") for middle in ("", "a/", "c/")
         for name in ("f", "g")]
MESSAGES = [b"plain", b"\n\ntwo \nlines\r\n\nbody", b"", b"caf\xc3\xa9\n"]


def random_history(path, seed, commits=25):
    """Merges, equal and backward times, changes of mode and type, and equal directories."""
    generator = random.Random(seed)
    stream = b""
    for number in range(1, commits + 1):
        message = generator.choice(MESSAGES)
        stream += b"commit refs/heads/b%d\nmark :%d\ncommitter A <a@b> %d -0700\ndata %d\n%s\n" % (
            number % 3, number, 10**9 + number // 2 - generator.choice([0, 0, 9]), len(message),
            message)
        earlier = range(max(1, number - 4), number)
        for verb, parent in zip((b"from", b"merge"), generator.sample(
                earlier, min(len(earlier), generator.choice([1, 1, 2])))):
            stream += b"%s :%d\n" % (verb, parent)
        for name in PATHS if number == 1 else generator.sample(PATHS, generator.randrange(3)):
            mode = 644 if number == 1 else generator.choice([644, 644, 755, 120000, 0])
            content = b"same" if number == 1 else b"text %d" % generator.randrange(9)
            stream += b"M %d inline %s\ndata %d\n%s\n" % (
                mode, name.encode(), len(content), content) if mode else b"D %s\n" % name.encode()
        if number % 2:
            stream += b"reset refs/tags/v%d\nfrom :%d\n\n" % (number, number)
    git(path.parent, "init", "--bare", "--initial-branch=b1", path)
    git(path, "-c", "fastimport.unpackLimit=1000", "fast-import", "--force", input=stream)
    return path


@pytest.fixture
def repository(tmp_path):
    return random_history(tmp_path / "r.git", 0)


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "a.esp"


def commits_in(repository, *revisions):
    """By the name of its directory: each commit, its time, its subject and its parents."""
    lines = git(repository, "log", "--format=%H%x00%ct%x00%s%x00%P", *revisions).decode()
    rows = (line.split("\0") for line in lines.splitlines())
    return {time.strftime(f"%Y%m%d-%H%M%S-{name[:12]}", time.gmtime(int(seconds))):
            (name, int(seconds), subject, parents.split())
            for name, seconds, subject, parents in rows}


def assert_has_commits(archive, commits):
    rows = snapshots(archive)
    assert {row["name"]: (row["commit"], row["time"], row["subject"]) for row in rows} == {
        name: commit[:3] for name, commit in commits.items()}
    names = {commit[0]: name for name, commit in commits.items()}
    order = [row["name"] for row in rows]
    for place, row in enumerate(rows):
        parents = [names.get(parent) for parent in commits[row["name"]][3]]
        assert row.get("predecessor") == (parents[0] if parents else None)
        assert set(parents) - {None} <= set(order[:place])


def check_out(repository, revision, directory):
    directory.mkdir(parents=True)
    run("tar", "xpC", directory, input=git(repository, "-c", "tar.umask=022", "archive", revision))
    return directory


@pytest.mark.parametrize("seed", range(2))
def test_every_commit_is_a_snapshot(tmp_path, archive, seed):
    repository = random_history(tmp_path / "r.git", seed)
    create(archive, "--git", repository, "--commits", "--branches", "--tags")
    espfs("verify", archive)
    commits = commits_in(repository, "--all")
    assert_has_commits(archive, commits)
    out = extracted(archive)
    assert sorted(os.listdir(out)) == sorted(commits)
    for name, (commit, *_) in commits.items():
        assert_same_tree(out / name, check_out(repository, commit, tmp_path / "git" / name),
                         ignore=["owner"])
    found = git(repository, "grep", "-l", "text", *(commit[0] for commit in commits.values()))
    assert len(espfs("query", "--files", archive, "text").stdout.split()) == len(found.split())


@pytest.mark.parametrize("words, ranges", [
    ("v5..v21", ["v5..v21"]),
    ("v5..", ["v5..HEAD"]),
    ("b0...b2", ["b0...b2"]),
    ("v9^!", ["v9^!"]),
    ("^v9 b0 b2", ["^v9 b0 b2"]),
    ("v15..v25 v3..v19", ["v15..v25", "v3..v19"]),
    ("--commits", ["--tags HEAD"]),
    ("--commits v7", ["v7"]),
])
def test_ranges(repository, archive, words, ranges):
    create(archive, "--git", repository, *words.split())
    assert_has_commits(archive, {name: commit for one in ranges
                                 for name, commit in commits_in(repository, *one.split()).items()})


def test_an_empty_selection_is_an_error(repository, archive):
    assert "no revision" in espfs_fails("create", "--git", repository, archive, "v5..v5")
    lines = espfs("create", "--git", repository, archive, "--tags=w*", status=2).stderr.splitlines()
    assert lines[0].startswith(b"espfs: w*: matches nothing") and not archive.exists()


@pytest.mark.parametrize("words, names", [
    ("--tags=v1?", "v11 v13 v15 v17 v19"),
    ("HEAD v11 v3 --tags=v1 --tags=v[39]", "v1 v3 v9 v11 HEAD"),
    ("--branches", "v9 b0 b1 b2 team/x/y"),
    ("--branches=team", "team/x/y"),
    ("--branches=*y --as=at", "at/team/x/y"),
    ("--branches=v* --tags=v9", "v9 heads/v9"),
])
def test_named_revisions_are_in_version_order(repository, archive, words, names):
    git(repository, "branch", "team/x/y", "v1")
    git(repository, "branch", "v9", "v3")
    rows = snapshots(create(archive, "--git", repository, *words.split()))
    assert [row["name"] for row in rows] == names.split()
    assert [row.get("predecessor") for row in rows] == [None, *names.split()[:-1]]


def test_revisions_under_names_of_the_user_keep_their_order(repository, archive):
    for day, revision in {"wed": "v1", "thu": "v3"}.items():
        espfs("add", "--create", archive, "--git", repository, revision, "--as", day)
    assert [row["name"] for row in snapshots(archive)] == ["wed", "thu"]


def test_subject_in_another_encoding(repository, archive):
    name = git(repository, "-c", "i18n.commitEncoding=latin1", "commit-tree", "v1^{tree}",
               input=b"caf\xe9").strip()
    assert snapshots(create(archive, "--git", repository, name))[0]["subject"] == "caf\u00e9"


@pytest.mark.parametrize("glob", ["/a/f", "a/f", "/a/*/g", "v3/a", "c/", "/f", "v?/*/f"])
def test_equal_trees_are_excluded_from_by_their_own_paths(repository, tmp_path, archive, glob):
    tags = ["v1", "v3", "v5"]
    create(archive, "--git", repository, *tags, "--exclude", glob)
    trees = [check_out(repository, tag, tmp_path / tag) for tag in tags]
    assert listed(archive) == listed(create(tmp_path / "b.esp", *trees, "--exclude", glob))


def objects_read(log, *arguments):
    run(*traced(log, "-e", "sendto", "-s", "99999"), *arguments)
    return [name for line in log.read_text().splitlines() if "sendto(" in line
            for name in line.split('"')[1].split("\\n")[:-1]]


def test_each_object_is_read_once(repository, tmp_path, archive):
    asked = objects_read(tmp_path / "log", "create", "--git", repository, archive, "v1^!",
                         "v1..HEAD")
    objects = git(repository, "rev-list", "--objects", "--no-object-names", "HEAD").decode().split()
    # A blob that is both a file and a symlink's target is two things.
    links = [name for name in objects if asked.count(name) == 2 and
             git(repository, "cat-file", "-p", name).startswith(b"text ")]
    assert sorted(asked) == sorted(objects + links)


def test_a_commit_costs_memory_for_what_it_changes(tmp_path, archive):
    """A node for each of these 2 million files would take 200 MB."""
    stream = b"blob\nmark :1\ndata 1\nx\n"
    for number in range(1000):
        stream += b"commit refs/heads/main\ncommitter A <a@b> %d +0000\ndata 0\n" % number
        stream += b"".join(b"M 644 :1 d/%d/%d\n" % (name % 7, name)
                           for name in range(2000 if number == 0 else 0))
        stream += b"M 644 inline n\ndata 3\n%03d\n" % number
    git(tmp_path, "init", "--bare", "r.git")
    git(tmp_path / "r.git", "fast-import", input=stream)
    summary = espfs("create", "--git", tmp_path / "r.git", archive, "--commits", "main",
                    "--memory=64M").stdout
    assert b" 2001000 files" in summary


def test_a_tree_that_expands_without_bound_is_refused(repository, archive):
    entry = b"100644 blob " + git(repository, "rev-parse", "v1:f").strip()
    for _ in range(11):
        tree = git(repository, "mktree",
                   input=b"".join(b"%s\t%d\n" % (entry, name) for name in range(10))).strip()
        entry = b"40000 tree " + tree
    line = espfs_fails("create", "--git", repository, archive, tree, "--memory=256M")
    assert "memory" in line and not archive.exists()


def test_update_takes_what_is_new_or_has_moved(repository, tmp_path, archive):
    update = ["add", "--create", "--update", "--git", repository, archive]
    espfs(*update)
    before = archive.stat()
    assert espfs(*update).stdout.endswith(b": nothing new\n")
    after = archive.stat()
    assert (after.st_ino, after.st_ctime_ns) == (before.st_ino, before.st_ctime_ns)

    git(repository, "tag", "v10", "b0")
    git(repository, "tag", "-f", "v3", "b2")
    git(repository, "update-ref", "HEAD", "v7")
    expected = create(tmp_path / "b.esp", "--git", repository)
    git(repository, "tag", "-d", "v5")
    espfs(*update)
    espfs("verify", archive)
    assert snapshots(archive) == snapshots(expected)
    out, fresh = extracted(archive), extracted(expected)
    assert_same_tree(out, fresh)


def test_update_of_commits(repository, archive):
    create(archive, "--git", repository, "v7..v13")
    espfs("add", archive, "--git", repository, "--update", "--commits", "--branches")
    assert_has_commits(archive, commits_in(repository, "--branches"))
    assert b"nothing new" in espfs("add", archive, "--git", repository, "--update", "v5..v5").stdout


@pytest.mark.parametrize("seed", range(4))
def test_commits_added_later_follow_all_their_parents(tmp_path, archive, seed):
    """Some are older than their parents."""
    repository = random_history(tmp_path / "r.git", seed)
    for tag in range(1, 26, 2):
        espfs("add", "--create", archive, "--git", repository, "--update", "--commits", f"v{tag}")
    assert_has_commits(archive, commits_in(repository, "--tags"))


@pytest.fixture
def straight(tmp_path):
    """Five commits in a row, with the subjects and the tags 1 to 5. The first has a wrong date."""
    git(tmp_path, "init", "--bare", "--initial-branch=main", "s.git")
    git(tmp_path / "s.git", "fast-import", input=b"".join(
        b"commit refs/heads/main\ncommitter A <a@b> %d +0000\ndata 1\n%d\n"
        b"M 644 inline f\ndata 1\n%d\nreset refs/tags/%d\nfrom refs/heads/main\n\n"
        % (10**9 + (n if n > 1 else 10**8), n, n, n) for n in range(1, 6)))
    return tmp_path / "s.git"


def test_old_commits_added_later_are_not_the_last(straight, archive):
    create(archive, "--git", straight, "4..5")
    espfs("add", archive, "--git", straight, "1..3")
    assert [row["subject"] for row in snapshots(archive)] == ["2", "3", "5"]
    espfs("remove", "--keep-last=1", archive)
    assert [row["subject"] for row in snapshots(archive)] == ["5"]


@pytest.mark.parametrize("calls, order", [("4..5 1..3", "235"), ("3;4..5", "1235")])
def test_commits_with_a_gap_between_them(straight, archive, calls, order):
    for call in calls.split(";"):
        espfs("add", "--create", archive, "--git", straight, "--commits", *call.split())
    assert [row["subject"] for row in snapshots(archive)] == list(order)


@pytest.mark.parametrize("tags", ["12345", "53124"])
def test_shallow_clones_make_one_history(straight, tmp_path, archive, tags):
    for tag in tags:
        git(tmp_path, "clone", "--bare", "--depth=1", "--branch", tag, f"file://{straight}", tag)
        espfs("add", "--create", archive, "--git", tmp_path / tag, "--commits", "HEAD")
    assert_has_commits(archive, commits_in(straight, "main"))


@pytest.mark.parametrize("flags, emptied", [([], False), (["--no-cache"], False), ([], True)])
def test_a_blob_that_the_archive_has_is_not_read(repository, tmp_path, archive, flags, emptied):
    create(archive, "--git", repository, "v1", "v3")
    if emptied:
        espfs("remove", archive, "v1", "v3")
    asked = objects_read(tmp_path / "log", "add", *flags, "--git", repository, archive, "v5")
    blob = git(repository, "rev-parse", "v1:f").decode().strip()
    assert (blob in asked) == bool(flags or emptied)
    assert espfs("cat", archive, "v5/a/g").stdout == git(repository, "show", "v5:a/g")
    espfs("verify", archive)


def test_update_spares_what_did_not_come_from_git(repository, archive):
    create(archive, repository / "hooks", "--as", "v3")
    before = archive.read_bytes()
    line = espfs_fails("add", archive, "--git", repository, "--update")
    assert line.startswith("espfs: v3: already exists") and archive.read_bytes() == before
    espfs("add", archive, "--git", repository, "--update", "--replace")
    assert "v3/a" in listed(archive)


@pytest.mark.parametrize("old, new", [("dev", "dev/x"), ("dev/x", "dev")])
def test_update_puts_no_revision_within_another(repository, archive, old, new):
    git(repository, "branch", old, "v1")
    create(archive, "--git", repository, "--branches=dev*")
    git(repository, "branch", "-D", old)
    git(repository, "branch", new, "v3")
    git(repository, "branch", "devil", "v3")
    result = espfs("add", archive, "--git", repository, "--update", "--branches=dev*", status=1)
    assert f"{new}: left out, as the snapshot {old} is in its way" in result.stderr.decode()
    assert sorted(line.split()[0] for line in espfs("log", archive).stdout.decode().splitlines()) \
        == [old, "devil"]
