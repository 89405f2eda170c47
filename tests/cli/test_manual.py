"""--help, the manual and the shell completions agree. The shells run on a terminal."""

import os
import pty
import re
import subprocess
import termios

import pytest

from harness import BUILD, TOP, create, espfs, run, write_tree

SHARE = TOP / "mount-helpers" / "share"
COMMANDS = ["create", "add", "remove", "compact", "mount", "umount", "query", "grep", "log", "diff",
            "ls", "cat", "extract", "info", "verify"]
COMMON = {"--help", "--version"}
OPTION = r"(?<![\w-])--?\w[\w-]*"


def options_in_help(*command):
    listing = run(*command, "--help").stdout.decode().split("\nOptions:\n")[1]
    forms = re.findall(r"^ {2,6}(-.*?)(?:  |$)", listing, re.MULTILINE)
    return set(re.findall(OPTION, " ".join(forms)))


def options_of(command):
    return options_in_help(BUILD / "espfs", command)


def options_in_page(source):
    """Those that head a list item."""
    heads = " ".join(re.findall(r"^\.It Fl .*", source, re.MULTILINE))
    return {f"-{name}" for name in re.findall(r"Fl (\S+)", heads)}


def sections_of_commands():
    commands = (TOP / "man/espfs.1").read_text().split(".Sh COMMANDS\n")[1].split("\n.Sh ")[0]
    return dict(section.split("\n", 1) for section in commands.split(".Ss ")[1:])


def test_help_and_the_manual_have_the_same_commands():
    assert re.findall(r"^  (\w+) ", espfs("--help").stdout.decode(), re.MULTILINE) == COMMANDS
    assert list(sections_of_commands()) == COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_the_manual_have_the_same_options(command):
    assert options_in_page(sections_of_commands()[command]) == options_of(command) - COMMON


@pytest.mark.parametrize("helper", ["mount.espfs", "fsck.espfs"])
def test_a_helper_and_its_page_have_the_same_options(helper):
    assert options_in_page((TOP / f"man/{helper}.8").read_text()) - COMMON == \
        options_in_help(BUILD / helper) - COMMON


# Each sets its shell up so that ^D lists the completions, and ^X^P prints the line. The shell ends
# when the terminal is closed: if it ended first, a read could fail ahead of its last output.
SETUPS = {
    "bash": f"""
        . /usr/share/bash-completion/bash_completion
        . '{SHARE}/espfs.bash'
        bind 'set completion-query-items 0'; bind 'set page-completions off'
        bind '"\\C-d": possible-completions'
        bind -x '"\\C-x\\C-p": echo "<<$READLINE_LINE>>"'
    """,
    "zsh": f"""
        mkdir -p .functions; cp '{SHARE}/espfs.zsh' .functions/_espfs; fpath+=$PWD/.functions
        autoload compinit; compinit -u -d ~/.dump; LISTMAX=1000
        zstyle ':completion:*' verbose no
        report() {{ print -r "<<$BUFFER>>" }}
        zle -N report; bindkey -e; bindkey '^X^P' report
    """,
}


@pytest.fixture(scope="module", params=SETUPS)
def type_keys(request, tmp_path_factory):
    """Types at an interactive shell. Returns what it showed, and the line as it then stood."""
    shell = request.param
    home = write_tree(tmp_path_factory.mktemp(shell), {
        f".{shell}rc": SETUPS[shell] + "PS1='ready> '\n", "mnt": None,
        "tree/docs/read me": "", "tree/top": ""})
    create(home / "archive.esp", home / "tree")

    def type_keys(keys):
        ours, theirs = pty.openpty()
        termios.tcsetwinsize(theirs, (200, 200))
        environment = {"HOME": str(home), "PATH": f"{BUILD}:{os.environ['PATH']}", "TERM": "vt100",
                       "skip_global_compinit": "1"}
        with subprocess.Popen(["setsid", "--ctty", "--wait", shell, "-i"], cwd=home, stdin=theirs,
                              stdout=theirs, stderr=theirs, env=environment), \
                open(ours, "r+b", buffering=0) as terminal:
            os.close(theirs)
            screen = b""
            while b"ready> " not in screen:
                screen += terminal.read(4096)
            terminal.write(keys.encode() + b"\x18\x10")
            screen = b""
            while b">>" not in screen:
                screen += terminal.read(4096)
        text = re.sub(r"\x1b\[[0-9;?]*\w", " ", screen.decode())
        return text, re.search("<<(.*)>>", text)[1].strip()

    return type_keys


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", COMMANDS)
def test_the_shells_offer_every_option(type_keys, command):
    screen, _ = type_keys(f"espfs {command} -\x04")
    assert set(re.findall(OPTION, screen)) == options_of(command)


@pytest.mark.exhaustive
@pytest.mark.parametrize("typed, completed", [
    ("ver", "verify"),
    ("info ar", "info archive.esp"),
    ("mount archive.esp m", "mount archive.esp mnt/"),
    ("mount -o uid=0,sub", "mount -o uid=0,subdir="),
    ("mount -o query=p", "mount -o query=public"),
    ("create --threads 2 new.esp tr", "create --threads 2 new.esp tree/"),
    ("cat archive.esp d", "cat archive.esp docs/"),
    ("cat --offset 1 ~/archive.esp docs/r", r"cat --offset 1 ~/archive.esp docs/read\ me"),
    ("grep --color=al", "grep --color=always"),
    ("grep ar", "grep ar"),
    ("grep -A 1 word archive.esp t", "grep -A 1 word archive.esp top"),
    ("grep -e word archive.esp t", "grep -e word archive.esp top"),
    ("query archive.esp word t", "query archive.esp word top"),
    ("diff -u archive.esp docs d", "diff -u archive.esp docs docs/"),
    ("extract --tar archive.esp t", "extract --tar archive.esp top"),
])
def test_the_shells_complete(type_keys, typed, completed):
    assert type_keys(f"espfs {typed}\t")[1].rstrip(",") == f"espfs {completed}"
