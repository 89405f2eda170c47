"""What all commands share."""

import os
import re
import signal
import subprocess

import pytest

from harness import ESPFS, espfs, espfs_fails, write_tree

COMMANDS = "create add remove compact mount umount query grep ls cat extract info verify".split()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_version(command):
    text = espfs(command, "--help").stdout.decode()
    assert text.startswith(f"Usage: espfs {command} ")
    assert max(map(len, text.splitlines())) <= 80
    assert espfs("help", command).stdout.decode() == text
    assert f"\n  {command} " in espfs("--help").stdout.decode()
    assert re.fullmatch(rb"espfs \d+\.\d+\.\d+\n", espfs(command, "--version").stdout)
    assert "missing" in espfs_fails(command)


@pytest.mark.parametrize("words, complaint", [
    ("", "missing command"),
    ("crate", "crate: unknown command"),
    ("--frob", "--frob: unknown option"),
    ("create --frob a b", "unknown or ambiguous option --frob"),
    ("create -qz a b", "unknown option -z"),
    ("create a b --threads", "--threads needs a value"),
    ("create a b --quiet=1", "--quiet takes no value"),
    ("create a", "missing source"),
    ("create --git r --unpack a", "exclude each other"),
    ("create a . --threads 0", "--threads: '0' is not a number from 1"),
    ("create a . --threads -1", "--threads: '-1' is not a number"),
    ("create a . --memory 2X", "--memory: '2X' is not a size"),
    ("create a . --memory 1M", "--memory: must be at least"),
    ("extract a", "missing directory"),
    ("info a b", "extra operand 'b'"),
])
def test_wrong_command_line(tmp_path, words, complaint):
    assert complaint in espfs_fails(*words.split(), cwd=tmp_path)
    assert not os.listdir(tmp_path)


def test_options_stand_anywhere_until_two_dashes(tmp_path):
    write_tree(tmp_path, {"-q/file": "x"})
    result = espfs("create", "a.esp", "-f", "--memory=1g", "--", "-q", cwd=tmp_path,
                   env={"POSIXLY_CORRECT": "1"})
    assert result.stdout.startswith(b"a.esp: 1 file, ")
    assert espfs("create", "-fq", "a.esp", "./-q", cwd=tmp_path).stdout == b""


def test_messages_escape_what_a_terminal_would_obey(tmp_path):
    name = "é\n\x1b[2J\u009b".encode() + b"\xff"
    line = espfs_fails("create", "a.esp", name, cwd=tmp_path, env={"LC_ALL": "C"})
    assert line == r"espfs: é\n\033[2J\302\233\377: No such file or directory"


WRITERS = ["--help", "--version", "ls --help", "create new.esp archive0", "add A archive0", "ls A",
           "cat A big", "info A", "verify A", "query A line", "grep line A", "extract --tar A"]


@pytest.fixture
def writer(request, make_archive):
    archive = make_archive({"big": "line\n" * 30000})
    return [archive if word == "A" else word for word in request.param.split()]


@pytest.mark.parametrize("writer", WRITERS, indirect=True)
def test_full_standard_output_is_an_error(tmp_path, writer):
    with open("/dev/full", "wb") as full:
        line = espfs_fails(*writer, stdout=full, cwd=tmp_path)
    assert line == "espfs: standard output: No space left on device"


@pytest.mark.parametrize("writer", WRITERS, indirect=True)
def test_closed_pipe_is_a_quiet_end(tmp_path, writer):
    reading, writing = os.pipe()
    os.close(reading)
    # Python ignores SIGPIPE, and here the child inherits that.
    result = subprocess.run([ESPFS, *writer], stdout=writing, stderr=subprocess.PIPE, cwd=tmp_path,
                            restore_signals=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (-signal.SIGPIPE, b"")


def test_closed_streams_do_not_become_the_archive(tmp_path):
    write_tree(tmp_path, {"source/file": "x"})
    espfs("create", "a.esp", "source", cwd=tmp_path, status=2,
          preexec_fn=lambda: os.closerange(0, 3))
    espfs("verify", tmp_path / "a.esp")


def test_archive_cut_while_in_use_is_an_error(make_archive):
    archive = make_archive({"noise": os.urandom(8 << 20)})
    with subprocess.Popen([ESPFS, "extract", "--tar", archive], stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as process:
        process.stdout.read(1)
        os.truncate(archive, 4096)
        complaint = process.communicate()[1]
    assert process.returncode == 2
    assert complaint.startswith(b"espfs: " + bytes(archive))
