"""Where create and add take files from: pipes, lists and exclusions, with GNU tar as the judge."""

import os
import random
import socket
import stat
import subprocess

import pytest

from harness import ESPFS, Mount, Symlink, create, espfs, espfs_fails, read_files, run, write_tree
from sources import extracted, listed, snapshots

SIGNATURE = "Signature: 8a477f597d28d172789f06886806bc55"
DUMP = random.Random(1).randbytes(100_000) + b"row\n" * 50_000


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PWD", str(tmp_path))


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "a.esp"


@pytest.fixture
def home(tmp_path):
    names = ["f", "a b", "back\\slash", "tab\there", "private/key", "private/deep/er", "src/x.o",
             "src/x.c", "src/private/p", "cache/sub/junk", "cache/junk", "fake/kept", "short/kept"]
    home = write_tree(tmp_path / "home", {
        **{name: name for name in names}, "link": Symlink("src"),
        "cache/CACHEDIR.TAG": SIGNATURE + "\n# more\n", "fake/CACHEDIR.TAG": SIGNATURE[:-1] + "6",
        "short/CACHEDIR.TAG": SIGNATURE[:-1]})
    os.mkfifo(home / "fifo")
    return home


def in_tar(*arguments, **options):
    """The members that tar would store, and the directories above them."""
    stream = run("tar", "c", *arguments, **options).stdout
    lines = run("tar", "t", "--quoting-style=literal", input=stream).stdout.decode().split("\n")
    paths = [os.path.normpath(line).split("/") for line in lines if line]
    return sorted({"/".join(path[:end + 1]) for path in paths for end in range(len(path))} - {"."})


def shell(line, **options):
    return run("bash", "-c", line, env={"E": str(ESPFS), **options.pop("env", {})}, **options)


@pytest.mark.parametrize("line", [
    "cat dump | $E add a.esp - --as in/db",
    "cat dump | $E add a.esp /dev/stdin --as in/db",
    "$E add a.esp /dev/stdin --as in/db < dump",
    "$E add a.esp <(cat dump) --as in/db",
    "mkfifo db; cat dump > db & $E add a.esp db old --as in",
    "ln -s /dev/stdin db; cat dump | $E add a.esp old db --as in",
])
def test_a_pipe_is_read_as_a_file(tmp_path, archive, line):
    write_tree(tmp_path, {"dump": DUMP, "old/f": "x"})
    create(archive, "old")
    shell(line)
    assert read_files(extracted(archive))[b"in/db"] == DUMP


def test_names_and_metadata_of_pipes(tmp_path, archive):
    shell("umask 027; echo 1 | $E create a.esp - /dev/fd/7 --as in 7< <(echo 2)",
          env={"SOURCE_DATE_EPOCH": "1234"})
    out = extracted(archive)
    assert read_files(out) == {b"in/stdin": b"1\n", b"in/7": b"2\n"}
    status = (out / "in/7").stat()
    assert (status.st_mode, status.st_mtime) == (stat.S_IFREG | 0o640, 1234)


def test_standard_input_that_is_a_socket_and_does_not_block(archive):
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    with theirs, subprocess.Popen([ESPFS, "create", "-q", archive, "/dev/stdin"],
                                  stdin=theirs.fileno()) as process, ours:
        ours.sendall(DUMP)
    assert process.returncode == 0 and espfs("cat", archive, "stdin").stdout == DUMP


@pytest.mark.parametrize("words, complaint", [
    ("-", "needs a name, from --as"),
    ("- --as g <&-", "standard input: Bad file descriptor"),
    ("- --as g < a.esp", "is the archive itself"),
    ("- --as f --exclude-from -", "only once"),
    ("--files-from gone", "gone: No such file"),
    ("home --exclude-from home", "home: Is a directory"),
    ("home --null", "--null needs --files-from"),
    ("home --tags", "--tags needs --git"),
    ("--unpack home --exclude-caches", "exclude each other"),
    ("--relative .", "has no name"),
    ("--relative src home/../home/src/../src", "would share the name 'src'"),
])
def test_refusals_leave_the_archive(tmp_path, home, archive, words, complaint):
    write_tree(tmp_path, {"src": None})
    before = create(archive, "home/f").read_bytes()
    assert complaint in shell(f"$E add a.esp {words}", status=2).stderr.decode()
    assert archive.read_bytes() == before


@pytest.mark.parametrize("source, glob", [
    ("{top}/home", "{top}/home/private"),
    ("{top}/home/", "{top}//home/private/"),
    ("home", "{top}/home/private"),
    ("home", "{top}/h*/priv?te"),
    ("home", "home/private"),
    ("./home", "./home/private"),
    ("home/src/..", "{top}/home/private"),
    ("alias", "{top}/home/private"),
    ("alias", "{top}/alias/private"),
    ("home", "/private"),
])
@pytest.mark.parametrize("options", [[], ["--as", "night"]])
def test_exclude_by_any_way_to_the_source(tmp_path, home, archive, source, glob, options):
    write_tree(tmp_path, {"alias": Symlink("home")})
    result = espfs("create", archive, source.format(top=tmp_path), *options, "--exclude",
                   glob.format(top=tmp_path))
    assert result.stderr == b""
    assert [name.removeprefix("night/") for name in listed(archive) if "private" in name] == [
        "src/private", "src/private/p"]


def test_exclude_does_not_reach_too_far(tmp_path, home, archive):
    """Neither a directory above the sources nor a leading star leaves them out."""
    create(archive, home / "private", home / "src", "--exclude", home)
    assert "private/key" in listed(archive)
    assert {"f", "private"} <= set(listed(create(archive, "-f", "home", "--exclude=*/f")))
    create(archive, "-f", home / "private", home / "link", "--exclude", home / "private",
           "--exclude", home / "src")
    assert listed(archive) == ["link"]


def test_an_anchored_glob_that_matches_nothing_is_named(home, archive):
    globs = ["/private", "/private/key", "/private/", "/cache/junk", "nothing", "/lost", "./f/"]
    lines = espfs("create", "-q", archive, home, "--exclude-caches",
                  *(f"--exclude={glob}" for glob in globs)).stderr.decode().splitlines()
    assert [line.split("'")[1] for line in lines] == ["/lost", "./f/"]


@pytest.mark.parametrize("words, text", [
    ("--exclude-caches home", ""),
    ("--exclude-caches home/cache", ""),
    ("{top}/home/src home/private/../f", ""),
    ("--exclude-from list home", "*.o\n\nhome/private \r\n#f\na b"),
    ("--exclude-from - home", "private\n"),
    ("--files-from list", "home/src\n\nhome/a b\nhome/fifo\nhome/link\nhome/tab\\there"),
    ("--files-from - home/f", "home/back\\\\slash\n{top}/home/private/key\n"),
    ("--files-from list", "home/src/x.c\nhome/src\nhome/src/x.c\n./home\n"),
    ("--null --files-from -", "home/back\\slash\0home/tab\there\0home/private/deep\0"),
    ("--exclude private --files-from list", "home/private/deep/er\nhome/src/private/p\nhome/f"),
    ("--exclude private --files-from list", "home/private/key\nhome/private\nhome\n"),
    ("--exclude *.o --files-from list", "home/src/x.o\nhome/f"),
    ("--files-from list", ""),
])
def test_the_same_files_as_tar(tmp_path, home, archive, words, text):
    words, text = words.format(top=tmp_path).split(), text.format(top=tmp_path).encode()
    write_tree(tmp_path, {"list": text})
    espfs("create", archive, "--relative", *words, input=text)
    assert listed(archive) == in_tar(*words, input=text)


def test_the_output_of_find(home, archive):
    """Each file is read once, and a glob counts from the outermost source."""
    names = run("find", ".", "-depth", "-print0", cwd=home).stdout
    espfs("create", archive, "--null", "--files-from=-", "--exclude=/private", input=names,
          cwd=home)
    assert archive.read_bytes() == create(archive.with_name("b"), home, "--exclude=/private") \
        .read_bytes()


def test_a_listed_file_that_is_missing_costs_only_itself(home, archive):
    line = espfs_fails("create", archive, "--files-from=-", input=b"home/gone\nhome/f\n", status=1)
    assert line == "espfs: home/gone: No such file or directory"
    assert listed(archive) == ["home", "home/f"]


@pytest.mark.parametrize("place", ["", "night"])
def test_relative_keeps_the_directories_on_the_way(tmp_path, home, archive, place):
    (home / "private").chmod(0o700)
    os.utime(home / "private", (5, 5))
    create(archive, write_tree(tmp_path / "empty", {}))
    espfs("add", archive, "--relative", "private/deep", "link/private", "src/private",
          *(["--as", place] if place else []), cwd=home)
    out = extracted(archive) / place
    assert sorted(read_files(out)) == [b"link/private/p", b"private/deep/er", b"src/private/p"]
    status = (out / "private").stat()
    assert (stat.S_IMODE(status.st_mode), status.st_mtime) == (0o700, 5)


def test_a_list_replaces_a_snapshot_whole_unless_it_is_empty(home, archive):
    words = ["add", "--create", archive, "--files-from=-", "--as=night", "--replace"]
    espfs(*words, input=b"f\n", cwd=home)
    espfs(*words, input=b"a b\n", cwd=home)
    assert b"nothing new" in espfs(*words, input=b"", cwd=home).stdout
    assert listed(archive) == ["night", "night/a b"]


@pytest.mark.parametrize("sources", ["home", "home/src", "home/src home", "home home/src/in/f"])
def test_one_file_system(fuse, home, archive, make_archive, sources):
    (home / "src").rename(home / "old")
    with Mount(make_archive({"in/f": "1", "g": "2"}), home / "src", ""):
        words = ["--one-file-system", *sources.split()]
        assert listed(create(archive, "--relative", *words)) == in_tar(*words)


def test_each_call_makes_one_snapshot(home, archive):
    create(archive, home, "--as", "laptop/wed")
    espfs("add", archive, "home/src", "home/f", "--as", "server/wed")
    espfs("add", archive, "--files-from=-", "--as", "laptop/thu", input=b"home/f")
    espfs("add", archive, "-", "--as", "dump", input=b"no directory")
    espfs("add", archive, "home/src")
    assert [(row["name"], row.get("predecessor")) for row in snapshots(archive)] == [
        ("laptop/wed", None), ("server/wed", None), ("laptop/thu", "laptop/wed"), ("src", None)]


def test_add_creates_what_create_would(tmp_path, home, archive):
    espfs_fails("add", "--create", archive, "--unpack", "home/f")
    assert os.listdir() == ["home"]
    espfs("add", "--create", archive, home, "--as", "mon")
    assert archive.read_bytes() == create(tmp_path / "b.esp", home, "--as", "mon").read_bytes()
    espfs("add", "--create", archive, home, "--as", "tue")
    assert {"mon/f", "tue/f"} <= set(listed(archive))


@pytest.mark.parametrize("killed", [False, True])
def test_several_that_create_at_once(archive, killed):
    """The first is held in the middle of its input while the others start."""
    def start(name):
        return subprocess.Popen([ESPFS, "add", "-q", "--create", archive, "-", "--as", name],
                                stdin=subprocess.PIPE)

    first = start("first")
    first.stdin.write(DUMP)
    first.stdin.flush()
    others = {name: start(name) for name in "abcd"}
    for name, other in others.items():
        other.stdin.write(name.encode())
        other.stdin.close()
    create(archive.with_name("unrelated.esp"), "/dev/stdin")
    if killed:
        first.kill()
    first.communicate()
    assert [other.wait() for other in others.values()] == [0] * 4
    assert read_files(extracted(archive)) == {name.encode(): name.encode() for name in others} | (
        {} if killed else {b"first": DUMP})


@pytest.mark.parametrize("name, place", [
    ("gone", ["--as", "snap"]), ("snap/gone", ["--as", "snap"]), ("snap/f", [])])
def test_a_list_of_missing_files_replaces_nothing(tmp_path, name, place):
    archive = create(tmp_path / "a.esp", write_tree(tmp_path / "tree", {"snap/f": "kept"}))
    before = archive.read_bytes()
    (tmp_path / "snap").mkdir()
    result = espfs("add", "--replace", archive, "--files-from", "-", *place, input=name.encode(),
                   cwd=tmp_path, status=2)
    assert b"not replaced" in result.stderr and archive.read_bytes() == before


def test_a_list_with_one_missing_file_still_replaces(tmp_path):
    archive = create(tmp_path / "a.esp", write_tree(tmp_path / "tree", {"snap/old": "", "f": "x"}))
    espfs("add", "--replace", archive, "--files-from", "-", "--as", "snap", input=b"f\ngone\n",
          cwd=tmp_path / "tree", status=1)
    assert espfs("ls", archive, "snap").stdout == b"f\n"


def test_content_behind_a_size_of_0_is_not_lost_in_silence(tmp_path):
    result = espfs("create", tmp_path / "a.esp", "/proc/version", status=1)
    assert b"version: gave more than its size of 0" in result.stderr


@pytest.mark.parametrize("name, damage", [
    ("a.tar.gz", lambda tar: b"X" + tar[1:]), ("a.gz", lambda tar: b"X" + tar[1:]),
    ("a.tgz", lambda tar: tar[:200]), ("a.tar.gz", lambda tar: b"error\n")])
def test_a_damaged_tarball_is_no_lone_file(tmp_path, name, damage):
    tar = run("tar", "c", "f", cwd=write_tree(tmp_path / "tree", {"f": "x"})).stdout
    (tmp_path / name).write_bytes(run("gzip", input=damage(tar)).stdout)
    assert name in espfs_fails("create", "--unpack", tmp_path / "a.esp", tmp_path / name)
