"""espfs mount and umount, mount(8), fstab and fsck.espfs.

Whatever needs a system's files changed runs in a mount namespace of its own, over overlays."""

import os
import re
import shlex
import socket
from pathlib import Path

import pytest

from harness import (BUILD, ESPFS, TOP, create, espfs, espfs_fails, is_mounted, run, wait_until,
                     write_tree)
from harness.mounts import PATIENCE
from mounted import AS_NOBODY, NOBODY, needs_root

# /mnt becomes the working directory, with a copy of the archive, and is open to all. /dev is a new
# one, so /dev/fuse may be given any mode.
PRIVATE_SYSTEM = """
set -eu
exec 3<"$ESPFS" 4<"$ARCHIVE"
mount -t tmpfs -o mode=755 tmpfs layers
mkdir layers/dev layers/mnt
for directory in /etc "$(realpath /sbin)"; do
    layer=layers/${directory##*/}
    mkdir "$layer" "$layer-work"
    mount -t overlay -o "lowerdir=$directory,upperdir=$layer,workdir=$layer-work" none "$directory"
done
cp -a /dev/null /dev/fuse layers/dev
ln -s "$PWD/log" layers/dev/log
mount --bind layers/dev /dev
mount -t tmpfs tmpfs /run
mount --bind layers/mnt /mnt
cd /mnt
ln -sf /proc/self/mounts /etc/mtab  # fusermount3 needs it, and a minimal system has none
rm -f /sbin/espfs
cat <&3 >/sbin/espfs
cat <&4 >src.esp
exec 3<&- 4<&-
chmod 755 /sbin/espfs
for name in mount.espfs mount.fuse.espfs fsck.espfs; do ln -sf espfs "/sbin/$name"; done
PATH=/sbin:$PATH
mkdir dir
trap 'cd /; umount --lazy /mnt' EXIT
nobody() { %s "$@"; }
""" % shlex.join(AS_NOBODY)


@pytest.fixture
def archive(fuse, make_archive):
    return make_archive({"sub/file": "a word\n"})


@pytest.fixture
def system(archive, tmp_path):
    """Runs a script as root of a system that has espfs installed. Returns what it printed."""
    (tmp_path / "layers").mkdir()

    def run_script(script):
        variables = {"ESPFS": str(ESPFS), "ARCHIVE": str(archive), "LC_ALL": "C"}
        return run("unshare", "--mount", "sh", "-c", PRIVATE_SYSTEM + script, cwd=tmp_path,
                   env=variables).stdout.decode()
    return run_script


def test_daemon_with_awkward_relative_paths(fuse, tmp_path):
    archive = create(tmp_path / "a, b\\.esp", write_tree(tmp_path / "source", {"file": "text"}))
    point = tmp_path / "m, n"
    point.mkdir()
    result = espfs("mount", archive.name, point.name, cwd=tmp_path)
    assert (result.stdout, result.stderr) == (b"", b"")
    assert (point / "file").read_text() == "text"
    for column, value in (("SOURCE", archive), ("FSTYPE", "fuse.espfs")):
        assert run("findmnt", "-no", column, point).stdout.decode() == f"{value}\n"
    with open(point / "file"):
        assert "busy" in espfs_fails("umount", point)
    espfs("umount", point.name + "/", cwd=tmp_path)
    assert not is_mounted(point)
    assert "no archive is mounted" in espfs_fails("umount", point)


def test_umount_after_the_daemon_was_killed(mount):
    mnt = mount({"file": ""})
    mnt.process.kill()
    mnt.process.wait()
    espfs("umount", f"{mnt.path}/")
    assert not is_mounted(mnt.path)


def test_bad_input_leaves_no_mount(archive, tmp_path):
    point = tmp_path / "point"
    point.mkdir()
    text = write_tree(tmp_path, {"text": "no archive\n" * 100}) / "text"
    newer = bytearray(archive.read_bytes())
    newer[8] = newer[64 + 8] = newer[8] + 1
    (tmp_path / "newer").write_bytes(newer)
    for culprit, arguments in [
        ("newer", [tmp_path / "newer", point]),
        ("missing", [tmp_path / "missing", point]),
        ("text", [text, point]),
        ("missing", [archive, tmp_path / "missing"]),
        ("text", [archive, text]),
        ("nowhere", [archive, point, "-o", "subdir=nowhere"]),
        ("sub/file", [archive, point, "-o", "subdir=sub/file"]),
        *((option, [archive, point, "-o", "ro," + option]) for option in (
            "bogus", "uid=-1", "gid=", "uid", "cache_size=1x", "max_hits=0", "query=all",
            "querydir=a/b", "querydir=..", "allow_other=1", "remount", "umask=8", "fmask=1000",
            "dmask=", "fsname=", "subtype=other", "setuid=nobody")),
        ("query=public", [archive, point, "-o", "query=public,fmask=027"]),
        ("query=public", [archive, point, "-o", "dmask=004,query=public"]),
    ]:
        assert culprit + ": " in espfs_fails("mount", *arguments)
        assert not is_mounted(point)


def test_cache_larger_than_the_machine(mount):
    text = b"0123456789" * 100_000
    assert (mount({"file": text}, "cache_size=100000G") / "file").read_bytes() == text


def test_commas_in_a_context_make_no_options(archive, tmp_path):
    """Without SELinux the kernel refuses the context, which libfuse must have passed on whole."""
    point = tmp_path / "point"
    point.mkdir()
    result = espfs("mount", archive, point, "-o", 'context="u:r:t:s0:c1,c2"', status=None)
    assert b"unknown option" not in result.stderr


def test_options_of_other_fuse_daemons(mount):
    mnt = mount({"file": "text"}, 'fsname="my, backup",subtype=espfs,allow_root,kernel_cache,'
                "entry_timeout=5,max_read=131072,nonempty,use_ino,nousers,uhelper=udisks2")
    assert run("findmnt", "-no", "SOURCE", mnt.path).stdout == b"my, backup\n"
    assert (mnt / "file").read_text() == "text"
    espfs("umount", mnt.path)


def test_auto_unmount(mount):
    mnt = mount({"file": ""}, "auto_unmount")
    assert os.listdir(mnt) == ["file"]
    mnt.process.kill()
    mnt.process.wait()
    wait_until(lambda: not is_mounted(mnt.path), "the mount to go")


def test_auto_unmount_spares_the_mount_below(archive, mount):
    below = mount({"below": ""})
    espfs("mount", archive, below.path, "-o", "auto_unmount")
    assert os.listdir(below) == ["sub"]
    espfs("umount", below.path)
    wait_until(lambda: run("grep", "-qsFf", "-", *Path("/proc").glob("[0-9]*/cmdline"),
                           input=bytes(archive), status=None).returncode, "its processes to end")
    assert os.listdir(below) == ["below"]


def test_flags_and_statuses_of_the_helper(archive, tmp_path):
    helper = BUILD / "mount.espfs"
    assert b"would be mounted" in run(helper, archive, tmp_path, "-sfnv", "-o", "bogus").stdout
    run(helper, archive, status=1)
    run(helper, archive, tmp_path, "-o", "bogus", status=1)
    run(helper, archive, tmp_path, "-N", tmp_path / "missing", status=2)
    run(helper, tmp_path / "missing", tmp_path, status=32)
    assert not is_mounted(tmp_path)


def test_fsck(make_archive, tmp_path):
    data = os.urandom(100_000)
    archive = make_archive({"file": data})
    fsck = BUILD / "fsck.espfs"
    run(fsck, "-n", archive)
    run(fsck, status=16)
    run(fsck, tmp_path / "missing", status=8)
    run(fsck, "-a", tmp_path / "missing", status=8)
    archive.write_bytes(archive.read_bytes().replace(data[50_000:50_016], bytes(16)))
    run(fsck, "-a", archive)
    assert run(fsck, "-af", archive, status=4).stdout == b"file: damaged\n"


@needs_root
@pytest.mark.parametrize("kind", ["espfs", "fuse.espfs"])
def test_mount_8(system, kind):
    options = "user,noauto,nofail,_netdev,relatime,x-systemd.automount,subdir=sub"
    assert system(f"""
        mount -t {kind} src.esp dir
        findmnt -rno SOURCE,FSTYPE dir
        cat dir/.query/word/.offsets
        umount dir
        mount -t {kind} missing dir || echo $?

        echo /mnt/src.esp /mnt/dir {kind} {options} 0 0 >/etc/fstab
        mount dir
        cat dir/file
        umount dir

        echo /mnt/src.esp /mnt/dir {kind} defaults 0 0 >/etc/fstab
        mount -a
        mount -a
        umount dir
        ls dir
    """) == "/mnt/src.esp fuse.espfs\nsub/file:2\n32\na word\n"


@needs_root
def test_fsck_8(system):
    assert system("""
        echo /mnt/src.esp /mnt/dir espfs defaults 0 2 >/etc/fstab
        fsck -T /mnt/src.esp
    """) == "/mnt/src.esp: OK\n"


@needs_root
def test_ordinary_user(system):
    lines = system(f"""
        mount_it() {{ nobody espfs mount src.esp dir "$@" 2>&1 || echo $?; }}
        : >/etc/fuse.conf
        chmod 600 /dev/fuse
        mount_it
        chmod 666 /dev/fuse
        mount_it
        chown {NOBODY} dir
        mount_it -o allow_other
        mount_it
        nobody cat dir/.query/word/.count
        nobody espfs umount dir

        echo /mnt/src.esp /mnt/dir fuse.espfs user,noauto 0 0 >/etc/fstab
        nobody mount dir
        nobody cat dir/sub/file
        nobody espfs umount dir
        rm /dev/fuse
        mount_it
    """)
    assert re.fullmatch("espfs: /dev/fuse: closed to this user.*\n2\n"
                        "espfs: /mnt/dir: .*writable.*\n2\n"
                        "espfs: /mnt/dir: .*user_allow_other.*\n2\n"
                        "1\na word\n"
                        "espfs: /dev/fuse: missing.*\n2\n", lines), lines


@needs_root
def test_options_of_an_ordinary_user(system):
    assert system(f"""
        chmod 666 /dev/fuse
        chown {NOBODY} dir
        nobody espfs mount src.esp dir -o nosymfollow 2>&1 || findmnt dir || echo unmounted
        {shlex.join(AS_NOBODY)} espfs mount -f src.esp dir -o auto_unmount &
        until nobody test -e dir/sub; do sleep 0.01; done
        kill -KILL $!
        while grep -q /mnt/dir /proc/self/mounts; do sleep 0.01; done
        mount -t espfs -o nosymfollow,noexec src.esp dir
        findmnt -no VFS-OPTIONS dir
    """) == ("espfs: nosymfollow: only root can set it\nunmounted\n"
             "ro,nosuid,nodev,noexec,relatime,nosymfollow\n")


@needs_root
def test_allow_root_keeps_others_from_what_is_cached(system):
    assert system(f"""
        other() {{ setpriv --reuid=7 --regid=7 --clear-groups "$@" 2>&1 | sed 's/.*: //'; }}
        chmod 666 /dev/fuse
        chown {NOBODY} dir
        echo user_allow_other >/etc/fuse.conf
        nobody espfs mount src.esp dir -o allow_root
        for probe in 'ls dir' 'stat dir/sub/file' 'cat dir/sub/file' 'stat dir/.query/word/.count'
        do
            ls -lR dir >/dev/null
            nobody $probe >/dev/null
            other $probe
        done
        cd dir/sub
        cat file
        other cat file
    """) == "Permission denied\n" * 4 + "a word\nPermission denied\n"


@needs_root
def test_errors_reach_syslog(system, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as log:
        log.bind(str(tmp_path / "log"))
        log.settimeout(PATIENCE)
        system("espfs mount src.esp dir; ! ls dir/.query-hex/xyz")
        assert re.match(rb"<27>.* espfs\[\d+\]: pattern 'xyz'", log.recv(1000))


@needs_root
def test_overlay_as_in_the_manual(system):
    recipe = re.findall(r"^# (.*)", (TOP / "man/mount.espfs.8").read_text(), re.MULTILINE)
    assert system("\n".join(recipe) + """
        echo more >>view/sub/file
        cat view/sub/file lower/sub/file
        rm -r view/sub
        touch view/new
        ls view
        umount view lower
    """) == "a word\nmore\na word\nnew\n"
