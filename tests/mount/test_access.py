"""Who may read what. The kernel shares its caches among users, so each check is made both before
and after the owner has looked."""

import pytest

from harness import run, write_tree
from mounted import NOBODY, as_nobody, needs_root

pytestmark = needs_root

HIDDEN = ["secret", "closed/file", "closed/open/file", "denied", "barred/open/file"]
PROBES = [["ls", ".query"], ["cat", ".query/.help"], ["ls", ".query/word"], ["ls", ".query/none"],
          ["stat", ".query/word/.count"], ["stat", ".query-i/word/.count"],
          ["readlink", "-v", ".query/word/secret:0"], ["stat", ".query/word/secret:1"],
          ["ls", ".query/word/.tree"], ["cat", ".query/word/.tree/public"],
          *(["cat", f".query/word/.{view}"] for view in "count offsets lines files files0".split())]


@pytest.fixture
def source(tmp_path):
    source = write_tree(tmp_path / "source", dict.fromkeys([*HIDDEN, "public", "granted"], "word"))
    run("chmod", "-R", "a+rX", source)
    run("chmod", "go=", "secret", "closed", "granted", cwd=source)
    run("setfacl", "-m", f"u:{NOBODY}:-", "denied", "barred", cwd=source)
    run("setfacl", "-m", f"u:{NOBODY}:r", "granted", cwd=source)
    return source


def answers(mnt, user):
    """What each probe prints."""
    results = (as_nobody(mnt, *probe, status=None) if user == NOBODY
               else run(*probe, cwd=mnt, status=None) for probe in PROBES)
    return [result.stdout + result.stderr for result in results]


def test_others_stay_out_by_default(mount, source):
    mnt = mount(source)
    assert (mnt / ".query/word/.count").read_text() == "7\n"
    assert b"Permission denied" in as_nobody(mnt, "cat", "public", status=1).stderr


def test_modes_and_acls_are_enforced(mount, source):
    mnt = mount(source, "allow_other")
    for _ in range(2):
        assert as_nobody(mnt, "cat", "public", "granted").stdout == b"wordword"
        for path in HIDDEN:
            for command in (["cat"], ["getfattr", "-n", "user.mime_type"]):
                assert b"Permission denied" in as_nobody(mnt, *command, path, status=1).stderr
            assert (mnt / path).read_text() == "word"


def test_a_mask_overrules_modes_and_acls(mount, source):
    assert as_nobody(mount(source, "allow_other,umask=022"), "cat", *HIDDEN).stdout == b"word" * 5
    mnt = mount(source, "allow_other,fmask=027")
    for path in ("public", "granted"):
        assert b"Permission denied" in as_nobody(mnt, "cat", path, status=1).stderr
        assert run("getfattr", "-m", "posix_acl", mnt / path).stdout == b""


def test_queries_are_the_owners(mount, source):
    mnt = mount(source, f"allow_other,uid={NOBODY}")
    before = answers(mnt, NOBODY)
    assert all(answer.endswith(b"Permission denied\n") for answer in before)
    assert b"7\n" in answers(mnt, 0)
    assert answers(mnt, NOBODY) == before


def test_public_queries_cover_what_all_may_read(mount, source):
    mnt = mount(source, "allow_other,query=public")
    before = answers(mnt, NOBODY)
    assert before[-5:] == [b"1\n", b"public:0\n", b"public:1:word\n", b"public\n", b"public\0"]
    assert before[2] == b"public:0\n" and before[8] == b"public\n"
    assert b"No such file" in before[6]
    answers(mnt, 0)
    assert answers(mnt, NOBODY) == before
    for path in HIDDEN:
        assert not (mnt / ".query/word/.tree" / path).exists()
    for directory in ("closed", "closed/open", "barred/open"):
        assert (mnt / directory / ".query/word/.count").read_text() == "0\n"
    assert (mount(source, "query=public,subdir=closed/open") / ".query/word/.count").read_text() \
        == "1\n"
