""".history and .versions."""

import errno
import os

import pytest

from harness import create, espfs, run, write_tree
from harness.histories import Snapshot, files_of, random_repository, shifts, versions, within
from mounted import NOBODY, as_nobody, fails_with, needs_root


def test_a_random_history(mount, tmp_path):
    repository = random_repository(tmp_path / "repository", 6, commits=12)
    tags = [f"v{number}" for number in range(12)]
    mnt = mount(create(tmp_path / "a.esp", "--git", repository, *tags))
    trees = [files_of(repository, tag) for tag in tags]
    snapshots = [Snapshot(tag.encode(), tree, before)
                 for tag, tree, before in zip(tags, trees, [{}, *trees])]
    assert (mnt / ".query/needle/.history").read_bytes() == \
        shifts(snapshots, lambda text: text.count(b"needle"))

    for directory in {b"", *map(os.path.dirname, trees[5])}:
        here = mnt / "v5" / os.fsdecode(directory)
        assert (here / ".query-i/NEEDLE/.history").read_bytes() == \
            shifts(snapshots, lambda text: text.lower().count(b"needle"), directory)
        names = {path[len(directory):].lstrip(b"/").split(b"/")[0] for tree in trees
                 for path in tree if within(path, directory) and path != directory}
        assert os.listdir(os.fsencode(here / ".versions")) == sorted(names)
        for name in names:
            path, links = os.path.join(directory, name), here / ".versions" / os.fsdecode(name)
            expected = [tag.decode() for tag, status in versions(snapshots, path) if status != b"D"]
            assert os.listdir(links) == expected
            for tag in expected:
                version = mnt / tag / os.fsdecode(path)
                assert os.path.normpath(links / os.readlink(links / tag)) == str(version)
                assert (links / tag).lstat().st_mtime_ns == version.lstat().st_mtime_ns


@pytest.fixture
def series(tmp_path, make_archive):
    archive = make_archive({"plain": "word"})
    for name, tree in [("laptop/wed", {"d/notes": "word", "d/old": ""}),
                       ("server/wed", {"d/other": "word word", "d/.versions": "real"}),
                       ("laptop/.thu", {"d/notes": "word word word"}),
                       ("laptop/" + "x" * 255, {"d/notes": "last"})]:
        espfs("add", archive, write_tree(tmp_path / "nights" / name, tree), "--as", name)
    return archive


def test_series(mount, series):
    mnt = mount(series)
    assert os.listdir(mnt / "laptop/.thu/d/.versions") == ["notes", "old"]
    notes = mnt / "laptop/wed/d/.versions/notes"
    assert os.listdir(notes) == ["laptop%2Fwed", "laptop%2F.thu", "%~2~" + "x" * 251]
    assert [path.read_text() for path in notes.iterdir()] == ["word", "word word word", "last"]
    assert (mnt / "server/wed/d/.versions").read_text() == "real"
    for path in (".query/word/.history", "server/wed/d/.query/word/.history"):
        assert (mnt / path).read_bytes() == espfs("log", "-S", "word", series).stdout
    assert (mnt / "server/.query/word/.history").read_text() == "server/wed\t0\t2\n"
    for path in (".versions", "laptop/.versions", "laptop/wed/d/.versions/other",
                 "laptop/wed/d/.versions/old/laptop%2F.thu", ".query/word/.tree/.query/w/.history",
                 ".query/word/.tree/laptop/wed/.versions"):
        with fails_with(errno.ENOENT):
            (mnt / path).lstat()
    assert run("find", mnt.path, "-name", ".versions").stdout.count(b"\n") == 1


def test_nothing_outside_the_mounted_directory_shows(mount, series):
    mnt = mount(series, "subdir=laptop")
    assert (mnt / "wed/.query/word/.history").read_text().startswith("wed\t0\t1\n.thu\t1\t3\nx")
    assert (mnt / "wed/d/.versions/notes/%2Ethu").read_text() == "word word word"
    for hidden in (mount(series, "subdir=laptop/wed"), mount({"file": "word"})):
        assert not (hidden / ".versions").exists()
        assert not (hidden / ".query/word/.history").exists()
    assert not (mount(series, "query=off") / "laptop/wed/.versions").exists()


# All that a user can learn from history at the top of snapshot 1.
SURVEY = """
    for d in . open closed acl; do
        cat $d/.query/word/.history "$d/.query-P/w.*/.history"
        find $d/.versions -printf '%p %y %l\\n'
        for name in secret private hidden denied; do ls $d/.versions/$name; done
    done 2>&1
"""


def secrets_archive(tmp_path, make_archive, variant):
    """Two variants differ only in what the second user may not read."""
    def secret(night):
        return "word " * (1 + night * variant)

    source = tmp_path / f"source{variant}"
    for night in (1, 2, 3, 4):
        private = ["secret", "open/private", "denied", "closed/file", f"closed/hidden{variant}",
                   f"acl/file{night * variant}", f"open/blind/file{night * variant}"]
        write_tree(source / str(night), {
            **dict.fromkeys(private, secret(night)), "open/file": "word",
            "sometimes": secret(night) if night == 2 else "word"})
    write_tree(source / "2a", {"open/file": secret(5), f"name{variant}": ""})
    write_tree(source / "4/closed", {"file": "word"})
    run("sh", "-ec", f"""
        rm 4/closed/hidden*; chmod -R a+rX .
        chmod go= */secret */open/private 2/sometimes [123]/closed 2a; chmod go=x */open/blind
        setfacl -m u:{NOBODY}:- */denied */acl""", cwd=source)
    return make_archive(source)


@needs_root
def test_history_is_the_owners(mount, tmp_path, make_archive):
    mnt = mount(secrets_archive(tmp_path, make_archive, 1), "allow_other")
    for _ in range(2):
        lines = as_nobody(mnt / "1", "sh", "-c", SURVEY, status=None).stdout.splitlines()
        assert {line for line in lines if not line.endswith(b"Permission denied")} == \
            {b"./.versions d ", b"open/.versions d "}
        assert b"./.versions/secret/4 l" in run("sh", "-c", SURVEY, cwd=mnt / "1",
                                                status=None).stdout


@needs_root
def test_public_history_does_not_depend_on_what_is_private(mount, tmp_path, make_archive):
    surveys = set()
    for variant in (0, 1):
        mnt = mount(secrets_archive(tmp_path, make_archive, variant), "allow_other,query=public")
        for _ in range(2):
            surveys.add(as_nobody(mnt / "1", "sh", "-c", SURVEY, status=None).stdout)
            run("sh", "-c", SURVEY, cwd=mnt / "1", status=None)
    assert len(surveys) == 1
    assert as_nobody(mnt, "cat", ".query/word/.history").stdout == \
        b"1\t0\t2\n2\t2\t1\n3\t1\t2\n4\t2\t3\n"
    assert as_nobody(mnt / "1/.versions", "sh", "-c", "echo */*").stdout == \
        b"closed/4 open/1 sometimes/1 sometimes/3\n"
