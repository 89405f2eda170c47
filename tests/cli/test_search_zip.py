"""`grep --search-zip` and `query -z`, against a search of the unpacked members."""

import bz2
import gzip
import io
import lzma
import random
import tarfile
import zipfile

import pytest

from gnu_grep import UTF8
from harness import create, espfs, espfs_fails, random_text, run, write_tree


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(members):
    """A member that is a string is a hard link to that name."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            if isinstance(data, str):
                info.type, info.linkname, data = tarfile.LNKTYPE, data, b""
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def zstd(data):
    return run("zstd", "-1", input=data).stdout


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    """One of packed files, and one with each member as a file of the name that it is shown by."""
    generator = random.Random(1)
    texts = [b"".join(generator.choice([b"needle", b"Needle %d" % number, b"hay", b" ", b"\n"])
                      for _ in range(60)) for number in range(8)]
    long = b"hay and more hay\n" * 300_000 + b"last needle"
    utf16 = "\ufeffneedle é\r\n".encode("utf-16-le")
    packed = {
        "a.log": texts[0],
        "a.log.1.gz": gzip.compress(texts[1]) + gzip.compress(texts[2]),
        "b.bz2": bz2.compress(texts[2]),
        "c.xz": lzma.compress(texts[3]),
        "copy": lzma.compress(texts[3]),
        "d.zst": zstd(long),
        "e.docx": zipped({"d/": b"", "d/a.xml": texts[4], "empty": b"", "u": utf16,
                          "z": b"needle\0"}),
        "f.tar": tarred({"a": texts[5], "b.gz": gzip.compress(texts[6]), "c": "a", "d": "c"}),
        "g.tar.gz": gzip.compress(tarred({"in.jar": zipped({"x": texts[7]}), "y": texts[0]})),
        "i.zst": b"\x5a*M\x18\1\0\0\0x" + zstd(texts[1]),
        "j.lz4": run("lz4", "-l", input=texts[2]).stdout,
        "k.jmod": b"JM\1\0" + zipped({"x": texts[3]}),
        "l.zip": b"PK00" + zipped({"x": texts[4]}),
        "m.zip": b"PK\7\10" + zipped({"x": texts[5]}),
        "n.zip": zipped({}),
        "o.txt": b"PK00 is how this needle starts\n",
        "h.gz": b"BZh is how this needle starts\n",
    }
    unpacked = {
        "a.log": texts[0], "a.log.1.gz": texts[1] + texts[2], "b.bz2": texts[2], "c.xz": texts[3],
        "copy": texts[3], "d.zst": long, "e.docx{d/a.xml}": texts[4], "e.docx{empty}": b"",
        "e.docx{u}": "needle é\r\n", "e.docx{z}": b"needle\0", "f.tar{a}": texts[5],
        "f.tar{b.gz}": texts[6], "f.tar{c}": texts[5], "f.tar{d}": texts[5],
        "g.tar.gz{in.jar}{x}": texts[7],
        "g.tar.gz{y}": texts[0], "h.gz": packed["h.gz"], "i.zst": texts[1],
        "j.lz4": texts[2], "k.jmod{x}": texts[3], "l.zip{x}": texts[4], "m.zip{x}": texts[5],
        "o.txt": packed["o.txt"],
    }
    directory = tmp_path_factory.mktemp("packed")
    return [create(directory / f"{name}.esp", write_tree(directory / name, files))
            for name, files in (("packed", packed), ("unpacked", unpacked))]


@pytest.mark.parametrize("flags", [
    "-nb", "-l", "-L", "-c", "-cv", "-cI", "-a", "-ion", "-wC1", "--heading", "--json", "-m1",
    "--count-matches", "--vimgrep",
])
def test_grep(archives, flags):
    for pattern in "needle", r"N\w+ [37]":
        ours = espfs("grep", "--search-zip", flags, pattern, archives[0], env=UTF8)
        right = espfs("grep", flags, pattern, archives[1], env=UTF8)
        assert (ours.stdout, ours.stderr) == (right.stdout, right.stderr)


@pytest.mark.parametrize("flags", ["-i", "--lines", "-c", "-Ic", "-wP"])
def test_query(archives, flags):
    assert espfs("query", "-z", flags, archives[0], "needle").stdout \
        == espfs("query", flags, archives[1], "needle").stdout


def test_names(archives):
    assert espfs("query", "-z", "--files", archives[0], "é").stdout == b"e.docx\n"
    espfs("query", archives[0], "é\r", status=1)
    for path, expected in ("e.docx", "e.docx{u}:é\n"), ("d.zst", "last\n"):
        assert espfs("grep", "--search-zip", "-o", "é|last", archives[0], path,
                     env=UTF8).stdout.decode() == expected


def nested(data, depth):
    return nested(zipped({"z": data}), depth - 1) if depth else data


def test_what_cannot_be_read_is_named(make_archive, tmp_path):
    text = b"needle\n" + random_text(random.Random(1), 5000)
    flipped = zipped({"bad": b"needle 12345\n", "good": b"needle\n"}, zipfile.ZIP_STORED)
    write_tree(tmp_path / "secret", {"s": text})
    run("zip", "-qP", "password", "../secret.zip", "s", cwd=tmp_path / "secret")
    files = {
        "cut.gz": gzip.compress(text)[:-20],
        "deep.zip": nested(b"needle\n", 9),
        "fine.zip": nested(b"needle\n", 8),
        "flipped.zip": flipped.replace(b"12345", b"12346"),
        "secret.zip": (tmp_path / "secret.zip").read_bytes(),
    }
    archive = make_archive(files)
    result = espfs("grep", "--search-zip", "-l", "needle", archive, status=2)
    assert result.stdout.decode().split() \
        == ["cut.gz", "fine.zip" + "{z}" * 8, "flipped.zip{good}"]
    complaints = dict(line.split(": ", 2)[1:] for line in result.stderr.decode().splitlines())
    assert list(complaints) \
        == ["cut.gz", "deep.zip" + "{z}" * 8, "flipped.zip{bad}", "secret.zip{s}"]
    assert "8 deep" in complaints["deep.zip" + "{z}" * 8]
    assert "encrypted" in complaints["secret.zip{s}"]
    for name in files.keys() - {"fine.zip"}:
        assert name in espfs_fails("query", "-z", archive, "needle", name)


def test_log_names_what_cannot_be_read(make_archive):
    archive = make_archive({"v1/cut.gz": gzip.compress(b"needle\n" * 99)[:-9], "v2/a": "needle"})
    assert "v1/cut.gz: truncated" in espfs_fails("log", "-z", "-S", "needle", archive)


def test_a_tar_of_any_length_is_opened(make_archive):
    whole = tarred({"log.gz": gzip.compress(b"needle\n" * 99), "more": b"hay\n" * 999})
    archive = make_archive({"cut": whole[:3000], "longer": whole + b"x"})
    result = espfs("grep", "--search-zip", "-l", "needle", archive, status=2)
    assert result.stdout == b"cut{log.gz}\nlonger{log.gz}\n"
    assert b"cut{more}: " in result.stderr and b"longer: 1 byte" in result.stderr


def test_a_hard_link_is_to_the_last_member_of_its_name(make_archive):
    archive = make_archive({"t": tarred({"a": b"old\n"}) + tarred({"a": b"new\n", "link": "a"})})
    assert espfs("grep", "--search-zip", ".", archive).stdout \
        == b"t{a}:old\nt{a}:new\nt{link}:new\n"


@pytest.mark.parametrize("kind", ["content", "padding", "frames"])
def test_a_bomb_is_an_error(make_archive, kind):
    zeros = zstd(bytes(64 << 20)) * 1000
    bomb = {"content": zeros, "padding": zstd(tarred({"a": b"hay"})) + zeros,
            "frames": zstd(b"P*M\x18\0\0\0\0" * (1 << 20)) * 1000}[kind]
    archive = make_archive({"bomb": zstd(bomb), "z": "needle\n"})
    result = espfs("grep", "--search-zip", "needle", archive, status=2)
    assert result.stdout == b"z:needle\n"
    assert result.stderr.startswith(b"espfs: bomb: the file expands past its limit of 2.0")
    assert result.stderr.count(b"\n") == 1
