"""The commands that look into an archive: ls, cat, info and verify."""

import json
import os
import pty
import random
import re
import shlex
import stat
import tty

import pytest

from harness import (BUILD, TOP, Symlink, espfs, espfs_fails, naive_search, random_tree,
                     read_files, run, write_tree)

TREE = {
    ".hidden": "",
    "a/b/deep": "0123456789",
    "a/empty": None,
    "a.txt": "text\n",
    "copy": "text\n",
    "to-a": Symlink("a"),
    "to-deep": Symlink("to-a/b/deep"),
    "nowhere": Symlink("/a.txt"),
}


def lines(*arguments, **options):
    return espfs(*arguments, **options).stdout.decode().splitlines()


def test_ls_forms(make_archive):
    archive = make_archive(TREE)
    assert lines("ls", archive) == [".hidden", "a", "a.txt", "copy", "nowhere", "to-a", "to-deep"]
    assert lines("ls", archive, "/a/") == lines("ls", archive, "to-a") == ["b", "empty"]
    assert lines("ls", "-R", archive, "a") == ["b", "b/deep", "empty"]
    assert lines("ls", archive, "a/empty") == []
    assert lines("ls", archive, "a/b/deep") == ["a/b/deep"]
    assert lines("ls", archive, "nowhere") == ["nowhere"]
    assert lines("ls", "-l", archive, "to-a")[0].endswith(" to-a -> a")
    assert espfs_fails("ls", archive, "a/none") == "espfs: a/none: No such file or directory"


def test_ls_long_agrees_with_lstat(tmp_path, make_archive):
    source = write_tree(tmp_path / "source", random_tree(1))
    os.mkfifo(source / "fifo")
    for mode in (0o4755, 0o2644, 0o1777, 0o7000):
        (source / oct(mode)).touch()
        os.link(source / oct(mode), source / f"link-{mode}")
        os.chmod(source / oct(mode), mode | 0o400)
    for path in source.rglob("*"):
        os.utime(path, (0, -1), follow_symlinks=False)

    expected = []
    for path in sorted(source.rglob("*"), key=lambda path: os.fsencode(path).split(b"/")):
        status = path.lstat()
        links, size = status.st_nlink, status.st_size
        if stat.S_ISDIR(status.st_mode):
            links, size = 2 + sum(stat.S_ISDIR(p.lstat().st_mode) for p in path.iterdir()), 0
        name = str(path.relative_to(source))
        if path.is_symlink():
            name += f" -> {os.readlink(path)}"
        expected.append([stat.filemode(status.st_mode), str(links), str(status.st_uid),
                         str(status.st_gid), str(size), "1970-01-01", "01:59:59", name])
    listing = lines("ls", "-lR", make_archive(source), env={"TZ": "EET-2"})
    assert [line.split(maxsplit=7) for line in listing] == expected


def test_ls_escapes_only_on_a_terminal(make_archive):
    archive = make_archive({b"\x1b[2J": "", b"a\nb": Symlink("\a"), "é": "", b"\xff": ""})
    assert espfs("ls", "-0", archive).stdout == b"\x1b[2J\0a\nb\0\xc3\xa9\0\xff\0"

    screen, terminal = pty.openpty()
    tty.setraw(terminal)
    espfs("ls", "-l", archive, stdout=terminal)
    shown = b""
    while shown.count(b"\n") < 4:
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    names = [line.split(maxsplit=7)[7] for line in shown.decode().splitlines()]
    assert names == [r"\033[2J", r"a\nb -> \007", "é", r"\377"]


def test_cat_ranges(make_archive):
    data = random.Random(1).randbytes(1000) * 2500
    archive = make_archive({"file": data})
    assert espfs("cat", archive, "file").stdout == data
    assert espfs("cat", archive, "file", "--offset", "2M").stdout == data[2 << 20:]
    for offset, length in [(0, 0), (7, 1 << 21), (len(data) - 1, 9), (len(data), 1), (1 << 63, 1)]:
        shown = espfs("cat", archive, "file", "--offset", offset, "--length", length).stdout
        assert shown == data[offset:offset + length]


def test_cat_paths(make_archive):
    archive = make_archive(TREE)
    assert espfs("cat", archive, "to-deep").stdout == b"0123456789"
    assert espfs("cat", archive, ".hidden").stdout == b""
    assert espfs_fails("cat", archive, "a") == "espfs: a: Is a directory"
    assert espfs_fails("cat", archive, "nowhere") == "espfs: nowhere: No such file or directory"
    assert "--offset" in espfs_fails("cat", archive, "copy", "--offset=-1")


def test_info(make_archive):
    archive = make_archive(TREE)
    info = json.loads(espfs("info", "--json", archive).stdout)
    expected = {"format_version": 2, "archive_bytes": archive.stat().st_size, "files": 4,
                "directories": 3, "symlinks": 3, "special_files": 0, "bytes": 20,
                "distinct_files": 3, "distinct_bytes": 15}
    assert {key: info[key] for key in expected} == expected
    sections = info.pop("sections")
    assert 0 < sections["TREE"] < sum(sections.values()) < info["archive_bytes"]

    text = {label: int(value) for label, value in (x.split(":") for x in lines("info", archive))}
    assert text == ({key.replace("_", " "): value for key, value in info.items()}
                    | {f"section {tag}": size for tag, size in sections.items()})


def test_verify_names_what_cannot_be_read(make_archive):
    generator = random.Random(2)
    hit, spared = generator.randbytes(50000), generator.randbytes(50000)
    archive = make_archive({"dir/hit": hit, "hit\ntoo": hit, "spared": spared})
    assert lines("verify", archive) == [f"{archive}: OK"]
    assert lines("verify", "--quiet", archive) == []

    image = bytearray(archive.read_bytes())
    image[image.index(hit[25000:25020])] ^= 1
    archive.write_bytes(image)
    result = espfs("verify", archive, status=1)
    assert result.stdout == b"dir/hit: damaged\nhit\\ntoo: damaged\n"
    assert re.fullmatch(rb"espfs: .*: damaged section \d+ \(\w+\): wrong checksum at byte \d+\n",
                        result.stderr)
    assert espfs_fails("cat", archive, "dir/hit").startswith("espfs: dir/hit: ")
    assert espfs("cat", archive, "spared").stdout == spared


def test_ls_goes_on_past_damage(make_archive):
    names = [f"{number:03}" + "-name" * 20 for number in range(400)]
    archive = make_archive(dict.fromkeys(names, ""))
    image = bytearray(archive.read_bytes())
    image[image.index(names[200].encode())] ^= 1
    archive.write_bytes(image)

    result = espfs("ls", archive, status=2)
    shown = result.stdout.decode().splitlines()
    assert set(shown) < set(names) - {names[200]} and names[0] in shown and names[-1] in shown
    assert len(result.stderr.splitlines()) == 1 and b"(TREE)" in result.stderr
    assert lines("verify", archive, status=1) == [".: damaged"]


@pytest.mark.parametrize("command", ["ls", "cat", "info", "verify"])
def test_bad_archives_and_full_output(command, tmp_path, make_archive):
    archive = make_archive(TREE)
    rest = ["copy"] * (command == "cat")
    with open("/dev/full", "wb") as full:
        assert "No space left" in espfs_fails(command, archive, *rest, stdout=full)
    assert "No such file" in espfs_fails(command, tmp_path / "missing", *rest)
    assert "not an espfs archive" in espfs_fails(command, __file__, *rest)
    os.truncate(archive, 100)
    status = 1 if command == "verify" else 2
    assert "truncated" in espfs_fails(command, archive, *rest, status=status)


def test_the_library_manuals_example(tmp_path, make_archive):
    page = (TOP / "man" / "libespfs.3").read_text()
    example = page.split(".Sh EXAMPLES")[1].split(".Bd -literal\n")[1].split(".Ed\n")[0]
    (tmp_path / "example.c").write_text(example.replace("\\e", "\\"))
    compiler = shlex.split(f"{os.environ.get('CC', 'cc')} {os.environ.get('CFLAGS', '')}")
    run(*compiler, "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{TOP}/core",
        "example.c", "-o", "example", f"-L{BUILD}", f"-Wl,-rpath,{BUILD}", "-lespfs", cwd=tmp_path)

    source = write_tree(tmp_path / "source", {"a/x": "one needle in a large haystack", "b": "nene"})
    files = read_files(source)
    assert run(tmp_path / "example", make_archive(source), "ne").stdout == b"".join(
        b"%s:%d:%s\n" % (path, offset, files[path][offset:offset + 16])
        for path, offset in naive_search(source, b"ne"))
    assert b"not an espfs archive" in run(tmp_path / "example", __file__, "x", status=1).stderr
