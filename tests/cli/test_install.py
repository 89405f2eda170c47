"""make install, make uninstall and make demo, and the files that they ship."""

import os
import re
import shutil

import pytest

from harness import BUILD, TOP, espfs, is_mounted, read_files, run, write_tree

SHARE = TOP / "mount-helpers" / "share"


def make(*arguments, build=BUILD, env={}, **options):
    return run("make", "-C", TOP, f"BUILD={build}", *arguments, env={"MAKEFLAGS": ""} | env,
               **options)


def files_below(root):
    return set(run("find", root, "!", "-type", "d", "-printf", r"%P\n").stdout.decode().split())


@pytest.fixture
def prefix(tmp_path):
    make("install", f"PREFIX={tmp_path}/prefix")
    return tmp_path / "prefix"


def test_install_and_uninstall_below_destdir(tmp_path):
    stage = write_tree(tmp_path / "a stage", {"usr/bin/other": "stays"})
    make("install", f"DESTDIR={stage}", "PREFIX=/usr", umask=0o077)
    pages = {f"usr/share/man/man{page.suffix[1:]}/{page.name}" for page in (TOP / "man").iterdir()}
    assert files_below(stage) == pages | {
        "sbin/fsck.espfs", "sbin/mount.espfs", "sbin/mount.fuse.espfs", "usr/bin/espfs",
        "usr/bin/other", "usr/include/espfs.h", "usr/lib/libespfs.so", "usr/lib/libespfs.so.1",
        "usr/lib/pkgconfig/espfs.pc", "usr/share/bash-completion/completions/espfs",
        "usr/share/espfs/magic", "usr/share/mime/packages/espfs.xml",
        "usr/share/zsh/site-functions/_espfs"}
    assert run("find", stage, "!", "-perm", "-o=r").stdout == b""
    assert os.readlink(stage / "sbin/mount.espfs") == "/usr/bin/espfs"
    assert str(tmp_path) not in (stage / "usr/lib/pkgconfig/espfs.pc").read_text()

    make("uninstall", f"DESTDIR={stage}", "PREFIX=/usr")
    assert files_below(stage) == {"usr/bin/other"}


def test_a_private_prefix_is_complete_and_can_be_removed(prefix, make_archive):
    archive = make_archive({"file": "text"})
    assert run(prefix / "bin/espfs", "cat", archive, "file").stdout == b"text"
    run(prefix / "sbin/fsck.espfs", archive)
    assert b"application/x-espfs" in (prefix / "share/mime/magic").read_bytes()

    make("uninstall", f"PREFIX={prefix}")
    assert run("grep", "-rl", "espfs", prefix, status=1).stdout == b""
    assert run("find", prefix, "-name", "*espfs*").stdout == b""


def test_pkg_config_finds_the_library(prefix, tmp_path):
    flags = run("pkg-config", "--cflags", "--libs", "espfs",
                env={"PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig"}).stdout.split()
    source = "#include <espfs.h>\nint main(void) { espfs_close(0); return 0; }\n"
    run(*os.environ.get("CC", "cc").split(), *os.environ.get("CFLAGS", "").split(), "-std=c99",
        "-pedantic", "-Werror", "-xc", "-", "-o", tmp_path / "user", *flags, input=source.encode())
    assert b"[libespfs.so.1]" in run("readelf", "-d", tmp_path / "user").stdout
    run(tmp_path / "user", env={"LD_LIBRARY_PATH": f"{prefix}/lib"})


def test_the_library_exports_its_interface_and_nothing_else():
    symbols = run("nm", "-D", "--defined-only", "-j", BUILD / "libespfs.so").stdout.decode().split()
    assert set(symbols) - {"ESPFS_1"} == {
        f"espfs_{name}@@ESPFS_1"
        for name in ("open", "close", "lookup", "walk", "read", "count", "locate", "log",
                     "log_path", "log_pattern", "diff", "absorb_fault")}


def test_plain_make_names_what_is_missing(tmp_path):
    result = make(build=tmp_path / "build", env={"PKG_CONFIG_LIBDIR": str(tmp_path)}, status=2)
    assert re.search(rb"cannot be built without:.* fuse3 libarchive", result.stderr)
    assert not (tmp_path / "build").exists()


def test_without_apt_libraries_are_named_as_pkg_config_does(tmp_path):
    tools = write_tree(tmp_path / "bin", {})
    for tool in "make sh cc sed grep xargs echo nproc pkg-config".split():
        (tools / tool).symlink_to(shutil.which(tool))
    write_tree(tmp_path, {"fuse3.pc": "Name: fuse3\nDescription:\nVersion: 3.2.6\n"})
    result = make("packages", "CC=cc", build=tmp_path / "build", status=2,
                  env={"PATH": str(tools), "PKG_CONFIG_LIBDIR": str(tmp_path)})
    assert re.search(rb"fuse3 >= [\d.]+: pkg-config finds 3.2.6", result.stderr)
    assert re.search(rb"libpcre2-8 >= [\d.]+: pkg-config does not find it", result.stderr)
    assert b"-dev" not in result.stdout + result.stderr


def test_file_knows_an_archive(make_archive):
    archive = make_archive({"file": "text"})

    def describe(*options):
        return run("file", "-b", "-m", SHARE / "espfs.magic", *options, archive).stdout.decode()

    assert describe() == f"espfs archive, format 2, {archive.stat().st_size} bytes\n"
    assert describe("--mime-type") == "application/x-espfs\n"


def test_the_mime_database_holds_an_archives_first_bytes(prefix, make_archive):
    start = make_archive({}).read_bytes()[:8]
    assert b"x-espfs]\n>0=\0\x08" + start + b"\n" in (prefix / "share/mime/magic").read_bytes()


def test_the_version_is_the_packages():
    version = re.match(r"espfs \((.*)\)", (TOP / "debian/changelog").read_text())[1]
    assert espfs("--version").stdout.decode().split()[:2] == ["espfs", version]


def demo(cache, source, **options):
    return run(TOP / "mount-helpers/setup/demo.sh", BUILD, source,
               env={"XDG_CACHE_HOME": str(cache)}, **options).stdout


@pytest.mark.usefixtures("fuse")
def test_the_demo_reads_and_queries_and_can_be_repeated(tmp_path):
    mount_point = tmp_path / "espfs-demo" / "mnt"
    for word in (b"first", b"second"):
        tree = {b"a file": b"%s 1\n%s 2\n" % (word, word)}
        output = demo(tmp_path, write_tree(tmp_path / f"the {word.decode()}", tree))
        assert read_files(mount_point) == tree
        assert b"/.count\n2\n" in output and b"\na file:2:%s 2\n" % word in output
    run("bash", "-c", output.split(b"To unmount it:")[1])
    assert not is_mounted(mount_point)


@pytest.mark.usefixtures("fuse")
def test_the_demo_takes_a_directory_without_text_and_refuses_a_missing_one(tmp_path):
    source = write_tree(tmp_path / "source", {"zeros": bytes(7)})
    assert b"/.count\n7\n" in demo(tmp_path, source)
    shutil.rmtree(source)
    demo(tmp_path, source, status=2)
    assert not is_mounted(tmp_path / "espfs-demo" / "mnt")
