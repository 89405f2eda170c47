"""`--unpack` takes every byte of its input, or says which it has not, whatever the format."""

import bz2
import gzip
import io
import lzma
import os
import random
import shutil
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import pytest

from foreign import ar_of, cab_of, lha_of, rar4_of, rar5_of, rpm_of, zip_of
from harness import Symlink, assert_same_tree, espfs, espfs_fails, read_files, run, write_tree
from sources import extracted, listed, member, tar_of

FILES = {b"a.txt": b"first\n" * 99, b"d/b.txt": b"second"}
TAR = tar_of(*(member(name.decode(), data) for name, data in FILES.items()))
MORE = tar_of(member("more", b"third"))
ALL = FILES | {b"more": b"third"}
ARCHIVE = Path("a.esp")
UTF8 = {"LC_ALL": "C.UTF-8"}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unpack(data, *options, name="x", status=0):
    """Returns the messages."""
    Path(name).write_bytes(data)
    return espfs("create", "-qf", "--unpack", *options, ARCHIVE, name,
                 status=status).stderr.decode(errors="replace")


def files():
    return read_files(extracted(ARCHIVE.resolve()))


def refusal(data, *options, name="x"):
    message = unpack(data, *options, name=name, status=2)
    assert message.startswith(f"espfs: {name}: ") and message.count("\n") == 1
    return message


def through(command, data):
    return run(*command.split(), input=data).stdout


def by_bsdtar(*options, tree=FILES):
    shutil.rmtree("source", ignore_errors=True)
    write_tree(Path("source"), tree)
    run("bsdtar", "cf", "made", *options, "-C", "source", *sorted(os.listdir("source")), env=UTF8)
    return Path("made").read_bytes()


def by_7z(*options, name="made.7z"):
    write_tree(Path("source"), FILES)
    run("7z", "a", *options, f"../{name}", ".", cwd="source")
    return sorted(Path().glob(f"{name}*"))[0].read_bytes()


WRITERS = {
    "tar": lambda: TAR,
    "tar.gz": lambda: gzip.compress(TAR),
    "tar.lz": lambda: by_bsdtar("--lzip"),
    "cpio": lambda: by_bsdtar("--format=newc"),
    "binary cpio": lambda: by_bsdtar("--format=bin"),
    "zip": lambda: by_bsdtar("--format=zip"),
    "zip64": lambda: by_bsdtar("--format=zip", "--options=zip64"),
    "7z": by_7z,
    "iso": lambda: by_bsdtar("--format=iso9660", "--options=!pad"),
    "xar": lambda: by_bsdtar("--format=xar"),
    "rar4": lambda: rar4_of(FILES),
    "rar5": lambda: rar5_of(FILES),
    "cab": lambda: cab_of(FILES),
    "lha": lambda: lha_of(FILES),
    "rpm": lambda: rpm_of(lzma.compress(by_bsdtar("--format=newc"))),
    "deb": lambda: ar_of((b"debian-binary", b"2.0\n"), (b"data.tar.gz", gzip.compress(TAR))),
}


@pytest.mark.parametrize("form", WRITERS)
def test_what_follows_an_archive_is_taken_or_named(form):
    data = WRITERS[form]()
    espfs("create", "--unpack", ARCHIVE, "-", input=data + bytes(700) + bz2.compress(MORE))
    assert files() == ALL
    assert unpack(data + b"seventeen strays!", status=1) == (
        "espfs: x: 17 bytes of no known format at the end are left out\n")
    assert files() == FILES


@pytest.mark.parametrize("form", WRITERS)
def test_archive_that_is_cut_short_is_reported(form):
    data = WRITERS[form]().rstrip(b"\0")
    for size in (len(data) // 3, len(data) - 9):
        assert unpack(data[:size], status=(1, 2))


def test_joined_archives_of_one_kind():
    unpack(tar_of() + TAR + tar_of() + MORE)
    assert files() == ALL
    unpack(zip_of(FILES, comment=b"one") + zip_of({b"more": b"third"}))
    assert files() == ALL


def test_member_that_is_displaced_is_named():
    assert "o: takes the place of" in unpack(ar_of((b"o/", b"1"), (b"o/", b"2")), status=1)
    assert "d/f: takes the place of" in unpack(zip_of({b"d/f": b"1", b"d\\f": b"2"}), status=1)
    assert "d: takes the place of a directory" in unpack(TAR + tar_of(member("d")), status=1)


def test_displaced_directory_is_named_each_time_and_only_then():
    def displaced(*members):
        return unpack(tar_of(*members), status=1).count("takes the place of a directory")

    again = member("a/b/c"), member("a"), member("a", type=tarfile.DIRTYPE)
    assert displaced(*again, member("a/b")) == 1
    assert displaced(*again, member("a/b/d"), member("a")) == 2
    assert displaced(member("a/x"), member("a-b/x"), member("a0/x"),
                     member("a"), member("a-b"), member("a0")) == 3
    assert displaced(member("a/x"), member("a", type=tarfile.LNKTYPE, linkname="missing")) == 0


# ---- Compressors

def skippable(data):
    return struct.pack("<II", 0x184d2a53, len(data)) + data


@pytest.mark.parametrize("command", ["gzip", "bzip2", "xz", "xz --format=lzma", "xz --check=sha256",
                                     "zstd", "lz4", "lz4 -BD -BX -B4"])
def test_stream_compressed_in_parts_and_padded(command):
    frames = [through(command, part) for part in (b"", TAR[:700], b"", TAR[700:])]
    padding = skippable(b"index") if command.startswith(("zstd", "lz4")) else bytes(8)
    unpack(padding.rstrip(b"\0") + padding.join(frames) + padding + bytes(512))
    assert files() == FILES


@pytest.mark.parametrize("options", ["--compress", "--uuencode", "--b64encode"])
def test_compressors_that_libarchive_reads(options):
    unpack(by_bsdtar(options))
    assert files() == FILES


def test_long_window_is_within_the_memory():
    data = through("zstd --long=29", TAR)
    assert "window of 512M; allow it with --memory 768M" in refusal(data, "--memory=600M")
    assert "window of 512M" in refusal(gzip.compress(TAR) + data, "--memory=600M")
    unpack(data, "--memory=768M")
    assert files() == FILES
    unpack(through("zstd --long=27", TAR), "--memory=32M")


@pytest.mark.parametrize("suffix, command", [("gz", "gzip"), ("bz2", "bzip2"), ("xz", "xz"),
                                             ("zst", "zstd"), ("lz4", "lz4"), ("lz4", "lz4 -l")])
def test_lone_compressed_file(suffix, command):
    text = b"a line\n" * 40000
    data = through(command, text)
    unpack(data, name=f"a.log.{suffix}")
    assert files() == {b"a.log": text}
    refusal(data[:-5])


def test_where_a_lone_file_goes():
    write_tree(Path(), {"a.log.gz": gzip.compress(b"1"), "b.gz": gzip.compress(b""), "c.tar": MORE})
    os.chmod("a.log.gz", 0o640)
    os.utime("a.log.gz", (0, 12345))
    espfs("create", "--unpack", ARCHIVE, "a.log.gz", "b.gz", "c.tar")
    espfs("add", "--unpack", ARCHIVE, "-", "--as=d/dump", input=gzip.compress(b"2"))
    assert files() == {b"a.log": b"1", b"b": b"", b"c/more": b"third", b"d/dump": b"2"}
    status = (extracted(ARCHIVE.resolve()) / "a.log").stat()
    assert (status.st_mode, status.st_mtime) == (0o100640, 12345)


# ---- Taking one thing for another

@pytest.mark.parametrize("content", [
    bytes(1024) + b"a disk image", bytes(4096), bytes(1 << 20), b"070701 is a date\n" * 99,
    b"\xc7\x71" + b"\xff" * 999, b"BZh9 is no bzip2", b"begin 644 at once\n`\nend\n",
    b"#!/bin/sh\n" + zip_of(FILES),
], ids=range(8))
def test_lone_file_that_begins_like_an_archive(content):
    unpack(gzip.compress(content), name="f.gz")
    assert files() == {b"f": content}


@pytest.mark.parametrize("data", [bytes(1 << 20), bytes(1024) + b"an image", gzip.compress(b"")],
                         ids=["zeros", "image", "nothing"])
def test_input_without_an_archive_replaces_nothing(data):
    unpack(TAR, "--as=night")
    espfs_fails("add", "--replace", "--unpack", ARCHIVE, "-", "--as=night", input=data)
    assert len(files()) == len(FILES)


def test_archive_that_holds_another():
    inner = zip_of(FILES)
    for name in ("BZh91AY&SY", "PK\3\4", "!<arch>\n"):
        unpack(tar_of(member(name, inner)))
        assert files() == {name.encode(): inner}
    outer = zip_of({b"inner.zip": inner})
    assert "truncated" in refusal(outer[:outer.rindex(b"PK\1\2")])


@pytest.mark.parametrize("form", ["zip", "zip64", "7z", "rar4", "rar5", "cab"])
def test_program_before_an_archive_is_named(form):
    program = b"MZ" + b"Rar!\x1a\7\0 7z\xbc\xaf\x27\x1c".ljust(4998, b"x")
    assert "x: 5000 bytes " in unpack(program + WRITERS[form](), status=1)
    assert files() == FILES


# ---- ISO 9660, ar and packages

@pytest.mark.parametrize("options", ["rockridge", "rockridge,zisofs", "!rockridge"])
def test_iso_image(options):
    tree = {"d/" * 4 + "é 日本": "text", "n" * 60: b"text" * 9999 + bytes(99999), "empty": ""}
    if options != "!rockridge":
        tree |= {"link": Symlink("t" * 250), "1/2/3/4/5/6/7/8/9/" + "n" * 250: "deep"}
    unpack(gzip.compress(by_bsdtar("--format=iso9660", f"--options={options}", tree=tree)))
    assert files() == read_files("source")


def test_iso_with_data_outside_its_files():
    image = bytearray(by_bsdtar("--format=iso9660"))
    image[-5000] = 1
    assert "2048 bytes in no file" in unpack(image, status=1)
    assert files() == FILES
    image[19 * 2048:19 * 2048 + 6] = b"\0NSR02"
    assert "UDF" in unpack(image, status=1)
    assert "is a UDF image" in refusal(bytes(32768) + b"\0BEA01".ljust(2048) + b"\0NSR03\1")


def test_static_library():
    unpack(ar_of((b"/", bytes(4)), (b"//", b"a-rather-long-name.o/\n"),
                 (b"/0", b"1"), (b"b.o/", b"2")))
    assert files() == {b"a-rather-long-name.o": b"1", b"b.o": b"2"}


@pytest.mark.skipif(not shutil.which("dpkg-deb"), reason="needs dpkg-deb")
@pytest.mark.parametrize("compressor", ["none", "xz"])
def test_deb_as_dpkg_extracts_it(compressor):
    control = "Package: p\nVersion: 1\nArchitecture: all\nMaintainer: m\nDescription: d\n"
    source = write_tree(Path("p"), {"DEBIAN/control": control, "opt/f": "1", "l": Symlink("opt")})
    os.link(source / "opt/f", source / "opt/g")
    (source / "DEBIAN").chmod(0o755)
    run("dpkg-deb", f"-Z{compressor}", "-b", source, "p.deb")
    run("dpkg-deb", "--raw-extract", "p.deb", "expected")
    data = Path("p.deb").read_bytes()
    unpack(data)
    assert_same_tree(extracted(ARCHIVE.resolve()), Path("expected"), ignore=["mtime", "owner"])
    unpack(data + ar_of((b"_gpgorigin", b"odd"))[8:])
    assert files()[b"DEBIAN/_gpgorigin"] == b"odd"
    assert "data.tar is missing" in refusal(data[:data.index(b"data.tar")])


# ---- zip

@pytest.mark.parametrize("tail", [b"c" * 65535, b"PK\5\6" * 99], ids=["long", "marks"])
def test_zip_comment_costs_no_metadata(tail):
    source = write_tree(Path("source"), {"f": "x", "l": Symlink("f")})
    (source / "f").chmod(0o600)
    run("zip", "-qry", "../x.zip", ".", cwd=source)
    data = Path("x.zip").read_bytes()[:-2] + struct.pack("<H", len(tail)) + tail
    for padding in (0, 200_000):
        unpack(data + bytes(padding))
        assert_same_tree(extracted(ARCHIVE.resolve()), source, ignore=["mtime", "owner"])


def test_what_lies_between_the_members_of_a_zip():
    assert "x: 8 bytes before or between" in unpack(zip_of(FILES, gap=b"junk"), status=1)
    assert files() == FILES
    unpack(zip_of(FILES, gap=bytes(9)))
    size = struct.pack("<Q", 30)
    unpack(zip_of({b"f": b"1"}, gap=size + b"signed" + size + b"APK Sig Block 42"))
    for mark in (b"PK00", b"JM\1\0"):
        unpack(mark + zip_of(FILES))
    assert "d/: its content is left out" in unpack(zip_of({b"d/": b"data"}), status=1)
    unpack(zip_of({}))
    assert listed(ARCHIVE) == []


@pytest.mark.parametrize("zip64", [False, True])
def test_zip_written_to_a_pipe(zip64):
    class Pipe(io.BytesIO):
        def seek(self, *_):
            raise OSError

    pipe = Pipe()
    with zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED) as file:
        for name, data in FILES.items():
            with file.open(name.decode(), "w", force_zip64=zip64) as content:
                content.write(data)
    unpack(pipe.getvalue())
    assert files() == FILES


@pytest.mark.parametrize("encoding, names", [
    ("CP932", ["予定表.txt", "ｱ表\\ソ", "予定\\能~"]), ("SHIFT_JIS", ["表\\ソ~1"]),
    ("GBK", ["年度報告\\乗.txt"]), ("BIG5", ["許功蓋"]), ("CP866", ["Отчет\\год.txt"]),
])
def test_zip_names_in_a_code_page(encoding, names):
    data = zip_of({name.encode(encoding): name.encode() for name in names})
    assert unpack(data, "--name-encoding", encoding) == ""
    assert files() == {name.replace("\\", "/").encode(): name.encode() for name in names}
    assert "--name-encoding" in unpack(data)
    found = files()
    assert len(found) == len(names)
    assert all(path.count(b"/") <= name.count(b"\\") for path, name in found.items())


def test_zip_names_that_are_not_what_they_claim():
    unpack(zip_of({b"caf\xe9": b"1"}, flags=0x800))
    assert files() == {b"caf\xe9": b"1"}
    assert "not in the encoding given" in unpack(zip_of({b"\x95\\\x81": b"1"}),
                                                 "--name-encoding=CP932", status=1)
    assert list(files().values()) == [b"1"]
    unpack(zip_of({b"caf\x82\\th\x82.txt": b"1"}))
    assert files() == {"café/thé.txt".encode(): b"1"}
    true = "表".encode()
    unpack(zip_of({b"?": b"1"}, extra=struct.pack("<HHBI", 0x7075, 8, 1, zlib.crc32(b"?")) + true))
    assert files() == {true: b"1"}
    assert "--name-encoding: 'none'" in unpack(TAR, "--name-encoding=none", status=2)


def test_ntfs_time_of_a_zip():
    ticks = (1704078000 + 11644473600) * 10**7 + 1234567
    unpack(zip_of({b"f": b""}, extra=struct.pack("<HHIHH3Q", 10, 32, 0, 1, 24, ticks, 1, 1)))
    assert (extracted(ARCHIVE.resolve()) / "f").stat().st_mtime_ns == 1704078000_123456700


# ---- What cannot be decoded

def split_zip(part):
    Path("noise").write_bytes(random.Random(1).randbytes(100_000))
    run("zip", "-qs64k", "split.zip", "noise")
    return Path(f"split.{part}").read_bytes()


def volume(form, number):
    Path("large").write_bytes(b"x" * 15000)
    run("tar", "cM", "-L10", f"--format={form}", *(f"-fv{i}" for i in range(4)), "large")
    return Path(f"v{number}").read_bytes()


UNDECODABLE = {
    "deflate64": (lambda: zip_of(FILES, method=9), "a.txt: is compressed with Deflate64", "7z x"),
    "zip password": (lambda: by_7z("-pword", "-mem=AES256", name="made.zip"), "password", "7z x"),
    "7z password": (lambda: by_7z("-pword"), "password", "7z x"),
    "7z hidden names": (lambda: by_7z("-pword", "-mhe"), "password", "7z x"),
    "7z deflate64": (lambda: by_7z("-m0=Deflate64"), "method or filter", "7z x"),
    "7z filters": (lambda: by_7z("-m0=Delta", "-m1=BCJ", "-m2=LZMA"), "method or filter", "7z x"),
    "7z swap": (lambda: by_7z("-m0=Swap4", "-m1=LZMA2"), "method or filter", "7z x"),
    "first of a split zip": (lambda: split_zip("z01"), "split zip", "zip -s 0"),
    "last of a split zip": (lambda: split_zip("zip"), "split zip", "zip -s 0"),
    "rar4 volume": (lambda: rar4_of(FILES, archive_flags=1), "multi-volume", "unrar x"),
    "rar5 volume": (lambda: rar5_of(FILES, archive_flags=1), "multi-volume", "unrar x"),
    "rar4 password": (lambda: rar4_of(FILES, file_flags=4), "password", "unrar x"),
    "rar5 password": (lambda: rar5_of(FILES, records=b"\2\1\0"), "password", "unrar x"),
    "rar4 solid": (lambda: rar4_of(FILES, file_flags=0x10), "solid", "unrar x"),
    "cab volume": (lambda: cab_of(FILES, flags=2), "multi-volume", "cabextract"),
    "first volume": (lambda: volume("gnu", 0), "multi-volume", "tar -xM"),
    "gnu volume": (lambda: volume("gnu", 1), "multi-volume", "tar -xM"),
    "pax volume": (lambda: volume("pax", 1), "multi-volume", "tar -xM"),
}


@pytest.mark.parametrize("case", UNDECODABLE)
def test_true_cause_and_a_way_round(case):
    write, cause, command = UNDECODABLE[case]
    message = refusal(write())
    assert cause in message and f"'{command}" in message and "truncated" not in message.lower()
    assert not ARCHIVE.exists()


def test_pieces_of_a_split_file():
    by_7z("-v100b")
    pieces = sorted(Path().glob("made.7z.*"))
    for piece in pieces:
        assert "join the pieces with cat" in espfs_fails("create", "--unpack", ARCHIVE, piece)
    unpack(b"".join(piece.read_bytes() for piece in pieces))
    assert files() == FILES


def test_member_that_cannot_be_decoded_can_be_excluded():
    write_tree(Path(), {"open": "1", "locked": "2"})
    run("zip", "-qP", "word", "x.zip", "locked")
    run("zip", "-q", "x.zip", "open")
    espfs("create", "--unpack", "--exclude=locked", ARCHIVE, "x.zip")
    assert files() == {b"open": b"1"}
