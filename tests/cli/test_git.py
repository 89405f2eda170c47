"""`espfs create --git` and `espfs add --git`, with git itself as the judge."""

import os

import pytest

from harness import (Symlink, assert_same_tree, create, espfs, espfs_fails, random_tree, run,
                     write_tree)
from sources import AWKWARD_NAMES, NOBODY, extracted, listed, needs_root, traced

REVISIONS = {"v1": 1_000_000_000, "release/2.0": 1_100_000_000, "HEAD": 1_200_000_000}


def git(repository, *arguments, time=1_300_000_000, **options):
    identity = {f"GIT_{role}_{field}": value for role in ("AUTHOR", "COMMITTER")
                for field, value in (("NAME", "A"), ("EMAIL", "a@example.org"))}
    settings = {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1",
                "GIT_AUTHOR_DATE": "999999999 +0000", "GIT_COMMITTER_DATE": f"{time} +0200"}
    return run("git", "-C", repository, *arguments, env=identity | settings, **options).stdout


def commit(repository, tree, time):
    write_tree(repository, tree)
    git(repository, "add", "--ignore-removal", ".")
    git(repository, "commit", "-m", "change", time=time)


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    path = tmp_path_factory.mktemp("history")
    git(path, "init")
    write_tree(path, {"run": "#!/bin/sh\n"})
    (path / "run").chmod(0o755)
    commit(path, {**random_tree(3, 12), "link": Symlink("run"), "empty": ""}, REVISIONS["v1"])
    git(path, "tag", "v1")
    git(path, "update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},lib/module")
    commit(path, {b"names/" + name: name for name in AWKWARD_NAMES}, REVISIONS["release/2.0"])
    git(path, "tag", "-a", "-m", "annotated", "release/2.0")
    commit(path, {"run": "changed"}, REVISIONS["HEAD"])
    write_tree(path, {"untracked": "x"})
    return path


@pytest.fixture
def bare(history, tmp_path):
    git(tmp_path, "clone", "--bare", "--no-local", history, "bare.git")
    return tmp_path / "bare.git"


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "a.esp"


def assert_is_revision(directory, repository, revision, expected):
    expected.mkdir(parents=True)
    tar = git(repository, "-c", "tar.umask=022", "archive", revision)
    run("tar", "xpC", expected, input=tar)
    assert_same_tree(directory, expected, ignore=["owner"])


@pytest.mark.parametrize("kind", ["history", "bare"])
def test_each_directory_equals_its_revision(request, tmp_path, archive, mount, kind):
    repository = request.getfixturevalue(kind)
    mounted = mount(create(archive, "--git", repository))
    assert sorted(os.listdir(mounted)) == ["HEAD", "release", "v1"]
    for revision, time in REVISIONS.items():
        assert_is_revision(mounted / revision, repository, revision, tmp_path / "git" / revision)
        assert (mounted / revision).stat().st_mtime == time
    assert os.listdir(mounted / "HEAD/lib/module") == []


def test_named_revisions_and_exclusions(history, archive):
    create(archive, "--git", history, "HEAD~1", "--exclude=[!lr]*", "--exclude=/link")
    assert listed(archive) == ["HEAD~1", "HEAD~1/lib", "HEAD~1/run"]


def test_each_blob_is_read_once(history, tmp_path, archive):
    blob = git(history, "rev-parse", "v1:run").decode().strip()

    def openings(*revisions):
        log = tmp_path / "log"
        run(*traced(log, "-e", "openat"), "create", "-f", "--git", history, archive, *revisions)
        return log.read_text().count(blob[2:])

    assert openings("v1", "release/2.0") == openings("v1") > 0


def test_tags_of_trees_and_blobs(bare, archive):
    git(bare, "tag", "-a", "-m", "tree", "tree", "v1^{tree}", time=1_400_000_000)
    git(bare, "tag", "-a", "-m", "key", "key", "v1:run")
    assert espfs_fails("create", "--git", bare, archive, status=1) == \
        "espfs: key: left out, as it is neither a commit nor a tree"
    assert (extracted(archive) / "tree/run").stat().st_mtime == 1_400_000_000


def test_tags_whose_names_also_mean_something_else(bare, tmp_path, archive):
    git(bare, "branch", "side", "v1")
    tags = ["tags/v1", "heads/side", git(bare, "rev-parse", "v1").decode().strip()]
    for tag in tags:
        git(bare, "tag", tag, "HEAD")
    create(archive, "--git", bare)
    assert [espfs("cat", archive, f"{tag}/run").stdout for tag in tags] == [b"changed"] * 3


@pytest.mark.parametrize("extension", ["worktreeConfig", "preciousObjects", "partialClone"])
def test_extensions_that_leave_the_objects_alone(bare, archive, extension):
    git(bare, "config", "core.repositoryFormatVersion", "1")
    git(bare, "config", f"extensions.{extension}", "true")
    assert "v1/run" in listed(create(archive, "--git", bare, "v1"))


@needs_root
def test_repository_of_another_user(bare, tmp_path, archive):
    os.chown(bare, NOBODY, NOBODY)
    home = {"HOME": str(tmp_path), "XDG_CONFIG_HOME": str(tmp_path)}
    assert "belongs to another user" in espfs_fails("create", "--git", bare, archive, env=home)
    write_tree(tmp_path, {".gitconfig": f"[safe]\ndirectory = {bare}\n"})
    espfs("create", "--git", bare, archive, "v1", env=home)


def test_names_that_git_would_not_check_out(bare, archive):
    blob = bytes.fromhex(git(bare, "rev-parse", "v1:run").decode())
    entries = b"".join(b"100644 %s\0%s" % (name, blob) for name in (b".", b"..", b"a/b", b"ok"))
    tree = git(bare, "hash-object", "-wt", "tree", "--literally", "--stdin", input=entries)
    git(bare, "tag", "odd", tree.strip())
    assert len(espfs("create", "--git", bare, archive, "odd", status=1).stderr.splitlines()) == 3
    assert listed(archive) == ["odd", "odd/ok"]


def test_bad_repositories_and_revisions(history, tmp_path, archive):
    git(tmp_path, "init", "new")
    assert "no commit" in espfs_fails("create", "--git", tmp_path / "new", archive)
    assert str(tmp_path) in espfs_fails("create", "--git", tmp_path, archive)
    for revisions in (["v9"], ["v1", "v1"], ["v1:run"], ["v1..v9"], ["--", "--all"], ["v1\nHEAD"]):
        line = espfs_fails("create", "--git", history, archive, *revisions)
        assert line.startswith(f"espfs: {revisions[-1]}: ".replace("\n", "\\n"))

    commit(tmp_path / "new", {"lost": "x"}, 1_000_000_000)
    blob = git(tmp_path / "new", "rev-parse", "HEAD:lost").decode().strip()
    (tmp_path / "new/.git/objects" / blob[:2] / blob[2:]).unlink()
    assert "HEAD/lost: " in espfs_fails("create", "--git", tmp_path / "new", archive)
    assert not archive.exists()


def test_blob_larger_than_the_memory(tmp_path, archive):
    git(tmp_path, "init", "new")
    commit(tmp_path / "new", {"big": bytes(65 << 20) + b"end"}, 1_000_000_000)
    create(archive, "--git", tmp_path / "new", "--memory=64M")
    assert espfs("query", archive, "end").stdout == b"HEAD/big:%d\n" % (65 << 20)


def test_add_revisions(history, tmp_path, archive):
    create(archive, "--git", history, "v1")
    espfs("add", archive, "--git", history, "release/2.0")
    espfs("add", archive, "--git", history, "HEAD", "--as", "nightly")
    espfs("add", archive, "--git", history, "--as", "all")
    assert "v1: already exists" in espfs_fails("add", archive, "--git", history)
    out = extracted(archive)
    places = {"v1": "v1", "release/2.0": "release/2.0", "nightly": "HEAD", "all/v1": "v1"}
    for place, revision in places.items():
        assert_is_revision(out / place, history, revision, tmp_path / "git" / place)
