"""`espfs create --git` and `espfs add --git`, with git itself as the judge."""

import os
import shutil
import zlib

import pytest

from harness import (Symlink, assert_same_tree, create, espfs, espfs_fails, random_tree, run,
                     write_tree)
from sources import AWKWARD_NAMES, NOBODY, extracted, git, listed, needs_root, traced

REVISIONS = {"v1": 1_000_000_000, "release/2.0": 1_100_000_000, "HEAD": 1_200_000_000}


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
    for trusted in (bare, "*"):
        write_tree(tmp_path, {".gitconfig": f"[safe]\ndirectory = {trusted}\n"})
        espfs("create", "-f", "--git", bare, archive, "v1", env=home)


def test_names_that_git_would_not_check_out(bare, archive):
    blob = bytes.fromhex(git(bare, "rev-parse", "v1:run").decode())
    entries = b"".join(b"100644 %s\0%s" % (name, blob)
                       for name in (b".", b"..", b"a/b", b"ok", b"ok"))
    tree = git(bare, "hash-object", "-wt", "tree", "--literally", "--stdin", input=entries)
    git(bare, "tag", "odd", tree.strip())
    assert len(espfs("create", "--git", bare, archive, "odd", status=1).stderr.splitlines()) == 4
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


@pytest.mark.parametrize("form", ["--object-format=sha256", "--ref-format=reftable"])
def test_other_forms_of_repository(tmp_path, archive, form):
    if run("git", "init", form, tmp_path / "new", status=None).returncode != 0:
        pytest.skip(f"this git has no {form}")
    commit(tmp_path / "new", {"dir/f": "1", "link": Symlink("dir")}, 1_000_000_000)
    git(tmp_path / "new", "tag", "-am", "annotated", "v1")
    commit(tmp_path / "new", {"g": "2"}, 1_100_000_000)
    out = extracted(create(archive, "--git", tmp_path / "new"))
    for revision in ("v1", "HEAD"):
        assert_is_revision(out / revision, tmp_path / "new", revision, tmp_path / "git" / revision)
    assert len(listed(create(archive, "-f", "--git", tmp_path / "new", "--commits"))) == 9


@pytest.mark.parametrize("path", ["work", "work/.git"])
def test_worktree_with_relative_links(bare, tmp_path, archive, path):
    git(bare, "-c", "worktree.useRelativePaths=true", "worktree", "add", "../work", "release/2.0")
    write_tree(tmp_path, {"work/.git": "gitdir: ../bare.git/worktrees/work\n"})
    create(archive, "--git", tmp_path / path, "@~1", "@:lib")
    assert_is_revision(extracted(archive) / "@~1", bare, "v1", tmp_path / "git")


def test_only_the_named_repository_is_read(history, tmp_path, archive):
    assert "not a repository" in espfs_fails("create", "--git", history / "names", archive)
    git(tmp_path, "init", "other")
    espfs("create", "--git", history, archive, "v1", env={"GIT_DIR": f"{tmp_path}/other/.git"})
    assert "needs git" in espfs_fails("create", "-f", "--git", history, archive,
                                      env={"PATH": "/no"})


def loose(repository, revision):
    name = git(repository, "rev-parse", revision).decode().strip()
    path = repository / ".git/objects" / name[:2] / name[2:]
    path.chmod(0o644)
    return path


def test_bad_tags_cost_only_themselves(tmp_path, archive):
    git(tmp_path, "init", "new")
    new = tmp_path / "new"
    for tag in ("no-commit", "no-tree", "corrupt", "good"):
        commit(new, {"f": tag}, 1_000_000_000)
        git(new, "tag", "-am", tag, tag)
    loose(new, "no-commit^{}").unlink()
    loose(new, "no-tree^{tree}").unlink()
    os.truncate(loose(new, "corrupt"), 60)
    write_tree(new / ".git/refs/tags", {"dangling": "1" * 40, "garbage": "x", "bad name": "1" * 40})
    lines = espfs("create", "--git", new, archive, status=1).stderr.decode().splitlines()
    assert sorted(line.split(": ")[1] for line in lines) == [
        "bad name", "corrupt", "dangling", "garbage", "no-commit", "no-tree"]
    assert listed(archive) == ["HEAD", "HEAD/f", "good", "good/f"]


@pytest.mark.parametrize("damage",
                         [b"blob 4\0evil", b"blob 9\0evil", b"blob 2\0evil", b"tree 0\0"])
def test_a_damaged_object_is_never_stored(tmp_path, archive, damage):
    git(tmp_path, "init", "new")
    commit(tmp_path / "new", {"f": "good"}, 1_000_000_000)
    loose(tmp_path / "new", "HEAD:f").write_bytes(zlib.compress(damage))
    assert espfs_fails("create", "--git", tmp_path / "new", archive, timeout=20).startswith(
        "espfs: HEAD/f: ")


def test_nothing_is_fetched_run_or_replaced(bare, tmp_path, archive):
    git(bare, "config", "uploadpack.allowFilter", "true")
    git(tmp_path, "clone", "--no-checkout", "--filter=blob:none", f"file://{bare}", "partial")
    partial, spy = tmp_path / "partial", tmp_path / "spy"
    spy.write_text(f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    spy.chmod(0o755)
    for repository in (partial, bare):
        for key in ("remote.origin.uploadpack", "core.fsmonitor", "core.pager", "filter.x.smudge",
                    "diff.x.textconv"):
            git(repository, "config", key, spy)
    git(bare, "replace", "v1", "HEAD")
    write_tree(bare, {"info/attributes": "* filter=x diff=x\n"})
    shutil.copy(spy, bare / "hooks/reference-transaction")

    assert "partial clone" in espfs_fails("create", "--git", partial, archive, "v1")
    espfs_fails("create", "--git", partial, archive, ":run")
    create(archive, "--git", partial, "v1", "--exclude=*")
    create(archive, "-f", "--git", bare, "--commits")
    create(archive, "-f", "--git", bare)
    assert espfs("cat", archive, "v1/run").stdout == b"#!/bin/sh\n"
    assert not (tmp_path / "ran").exists()


def test_a_large_blob_needs_no_memory(tmp_path, archive):
    git(tmp_path, "init", "new")
    commit(tmp_path / "new", {"big": bytes(24 << 20) + b"end"}, 1_000_000_000)
    create(archive, "--git", tmp_path / "new", "--memory=64M")
    assert espfs("query", archive, "end").stdout == b"HEAD/big:%d\n" % (24 << 20)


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
