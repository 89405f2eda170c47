"""`.query-z`."""

import errno
import gzip
import io
import os
import zipfile

from mounted import fails_with, hit_names


def test_views_and_hits(mount):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in ("d/one", "a word\n"), ("none", "hay\n"), ("t{wo", "x\nword word\n"):
            archive.writestr(name, text)
    mnt = mount({"v1/a{.zip": buffer.getvalue(), "v1/log.gz": gzip.compress(b"\n" * 999 + b"word"),
                 "v1/utf16": "\ufeffé word\n".encode("utf-16-be")})
    pattern = mnt.path / "v1/.query-z/word"
    assert (pattern / ".count").read_text() == "5\n"
    assert (pattern / ".files").read_text() == "a{.zip\nlog.gz\nutf16\n"
    assert sorted(os.listdir(pattern / ".tree")) == ["a{.zip", "log.gz", "utf16"]
    assert (pattern / ".lines").read_text() == \
        "a{.zip{d/one}:1:a word\na{.zip{t{wo}:2:word word\nlog.gz:1000:word\nutf16:1:é word\n"
    hits = ["a{.zip{d/one}:2", "a{.zip{t{wo}:2", "a{.zip{t{wo}:7", "log.gz:999", "utf16:3"]
    assert (pattern / ".offsets").read_text().split() == hits
    names = [hit.replace("/", "%2F") for hit in hits]
    assert [os.readlink(pattern / name) for name in names] \
        == ["../../a{.zip"] * 3 + ["../../log.gz", "../../utf16"]
    assert hit_names(pattern) == names
    for name in "a{.zip:2", "a{.zip{none}:2", "a{.zip{d%2Fone}:9", "a{.zip{t{wo}:3":
        assert not os.path.lexists(pattern / name)
    assert (pattern / ".history").read_text() == "v1\t0\t5\n"
    assert (mnt.path / ".query-zIi/WORD/.count").read_text() == "5\n"
    assert (mnt.path / ".query/word/.count").read_text() == "0\n"


def test_a_damaged_member_is_an_error(mount):
    mnt = mount({"cut.gz": gzip.compress(b"word\n" * 100)[:-6]})
    with fails_with(errno.EIO):
        (mnt.path / ".query-z/word/.count").read_text()
