"""`espfs grep`, mostly against GNU grep.

ESPFS_ROUNDS makes the random tests longer. ESPFS_CORPORA, a list of directories separated by
colons, has each of them searched for 200 patterns drawn from it:

    ESPFS_CORPORA=/usr/include pytest-3 -s tests/cli/test_grep.py -k corpus
"""

import base64
import json
import os
import pty
import random
import re
import signal
import subprocess
from pathlib import Path

import pytest

from gnu_grep import UTF8, DistinctFiles, assert_as_grep, assert_drawn_patterns
from harness import ESPFS, Symlink, create, espfs, espfs_fails, write_tree

ROUNDS = int(os.environ.get("ESPFS_ROUNDS", 100))
CORPORA = [Path(path) for path in os.environ.get("ESPFS_CORPORA", "").split(":") if path]
WORDS = ["foo", "Foo", "FOO", "bar", "foobar", "foo_bar", "a", "aa", "ab", "abab", "aaab", "x1",
         "42", "a.b", "(a)", "{", "a{1", "*", "^", "$", "\\", "[", "]", "-x", "a|b", "a+"]
ACCENTED = ["café", "CAFÉ", "éfoo", "жук", "ЖУК"]
BYTES = UTF8 | {"LC_ALL": "C"}


def prose(generator, lines, words=WORDS):
    return "".join(generator.choice([" ", " ", "\t", ""]).join(
        generator.choices(words, k=generator.randint(0, 5))) + "\n" for _ in range(lines))


class Sample:
    """A tree and its archive."""

    def __init__(self, directory, files):
        self.files = sorted(name for name, entry in files.items() if isinstance(entry, str | bytes))
        self.tree = write_tree(directory / "tree", files)
        self.archive = create(directory / "tree.esp", self.tree)

    def check(self, *options, paths=None, environment=UTF8):
        """Once in a fixed order, with named files, which are scanned; once through the index."""
        if paths is not None:
            return assert_as_grep(self.tree, self.archive, options, paths, environment=environment)
        assert_as_grep(self.tree, self.archive, options, self.files, True, environment)
        return assert_as_grep(self.tree, self.archive, [*options, "--no-group-separator"],
                              environment=environment)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    generator = random.Random(1)
    shared = prose(generator, 60)
    return Sample(tmp_path_factory.mktemp("grep"), {
        "a.c": shared,
        "a/copy.c": shared,
        "a/deep/b.h": prose(generator, 30) + "foo",
        "a/link": Symlink("copy.c"),
        "b/a/crlf.txt": prose(generator, 20).replace("\n", "\r\n"),
        "b/bom.txt": "\ufefffoo bar\n",
        "binary": b"ab\0foo\nbar foo\0\0foo\n",
        "blank": "\n\n",
        "empty": "",
        "sparse.txt": ("filler text\n" * 1500).join(prose(generator, 3) for _ in range(3)),
    })


@pytest.mark.parametrize("flags", [
    "-r", "-i", "-w", "-x", "-v", "-n", "-b", "-o", "-c", "-l", "-L", "-h", "-H", "-m2", "-m0",
    "-q", "-A1", "-B2", "-C1", "-C0", "-2", "-a", "-I", "-Z", "-lZ", "-cZ", "-vc", "-vl", "-vL",
    "-cI", "-LI", "-ob", "-oC1", "-ovC1", "-m1 -A3", "-vm1 -A3", "-lc", "-lL", "-aI", "-Ia", "-hH",
    "-A1 -C3", "-i --no-ignore-case", "--binary-files=text", "-1 --group-separator=::",
    "--color=always -nb", "--color=always -vC1", "--color=always -o", "--colour=always -c",
    "--color=always -l", "--color=never", "--line-buffered",
])
def test_each_flag(sample, flags):
    sample.check("-P", *flags.split(), "-e", "fo+")


@pytest.mark.parametrize("flags", [
    "--include=*.c", "--exclude=*.c", "--include=*.c --exclude=a*", "--exclude=a* --include=*.c",
    "--include=*.[ch] --include=bom*", "--exclude-dir=a", "--exclude-dir=de*/", "--exclude=a/*",
])
def test_choosing_files(sample, flags):
    for paths in [], ["a", "b/bom.txt", "a.c", "a/copy.c"], ["a/deep"]:
        sample.check("-Fc", *flags.split(), "foo", paths=paths)


@pytest.mark.parametrize("paths", [
    ["."], ["a/"], ["a//"], ["./a/../b"], ["a.c"], ["a/link"], ["a", "a"], ["missing"],
    ["missing", "a.c"], ["a.c/x"],
], ids=" ".join)
def test_operands(sample, paths):
    for flags in "-n", "-q", "-s":
        sample.check("-F", flags, "foo", paths=paths)


def test_lists_of_patterns(sample, tmp_path):
    for text in "", "\n", "foo\nbar", "foobar\nfoo\n42\n", "x1\n\n":
        (tmp_path / "patterns").write_text(text)
        for flags in "-Fob", "-Ec", "-Fvc", "-Fxn":
            sample.check(flags, "-f", tmp_path / "patterns")
    sample.check("-Eo", "-e", "a+\nfoo", "-e", "ab|bar")
    several = espfs("grep", "-oh", "-e", r"\bf\w+", "-f", "-", sample.archive, "b/bom.txt",
                    input=b"b.r\n")
    assert several.stdout == b"foo\nbar\n"


@pytest.mark.parametrize("syntax, patterns", [
    ("-E", ["a|ab|abab", "(a|ab)(a|bab)?", "a+?", "a**b", "a{,2}b", "a{1", "a{x}", "(|a)b",
            "a)", r"\(a\)", r"[\]", r"[\w]", "[]a]", "[^]a]", "[a-]", "[[:upper:]]+", "[[.a.]b]",
            "[[=a=]]b", r"\<a", r"b\>", r"\`a", r"b\'", r"(a|b)\1", r"\d", "a^b", "$a", "()",
            "(a*)*b", "(^a|b$)", "(", "[a", "[[:nope:]]", "[:alpha:]", "[b-a]", "a{2,1}", "a\\",
            r"\1", "a{99999}", "[a-c-e]"]),
    ("-G", ["a+", r"a\+b", "a|b", r"a\|foo", "(a)", r"\(ab\)\1", r"a\{2\}", "a{1", "*", "^*",
            r"\(*\)", "a^", "^^", "$$", "$ ", r"\(^a\|b$\)", r"ab\?a", r"\(a", r"a\)", r"a\{1"]),
    ("-P", [r"(?<=foo)_?bar", r"foo\Kbar", r"\d+$", r"^\s*$", "x*", "(?i)FOO(?!b)", r"\r$", "(",
            r"\x{feff}", r"foo\s+bar"]),
])
def test_syntax(sample, syntax, patterns):
    for pattern in patterns:
        assert_as_grep(sample.tree, sample.archive, [syntax, "-onb", "-e", pattern])


def random_pattern(generator, syntax, words):
    if syntax == "-F":
        return generator.choice(WORDS + ["oo", "o b", "a a"])
    atoms = ["foo", "bar", "a", "b", "ab", "o", " ", ".", "[ab]", "[^a ]", r"\w", "[0-9]", r"\."]
    pattern = ""
    for _ in range(generator.randint(1, 3)):
        atom = generator.choice(atoms)
        if generator.random() < 0.25:
            atom = f"({atom}|{generator.choice(atoms)}{generator.choice(atoms)})"
        pattern += atom + generator.choice([""] * 5 + ["*", "+", "?", "{2}"])
    pattern = generator.choice([""] * 5 + ["^"]) + pattern + generator.choice([""] * 5 + ["$"])
    # With -w, grep -E overlooks an empty match where a longer one starts.
    if words and syntax != "-P" and re.fullmatch(pattern, ""):
        pattern += "a"
    return pattern.translate({ord(c): "\\" + c for c in "(|)+?{}"}) if syntax == "-G" else pattern


def test_random_mixes(sample):
    generator = random.Random(2)
    flags = ["-i", "-w", "-x", "-v", "-n", "-n", "-b", "-o", "-o", "-c", "-l", "-L", "-h", "-m3",
             "-A1", "-B2", "-C1", "-a", "-I", "-Z", "--color=always"]
    matched = 0
    for _ in range(ROUNDS):
        syntax = generator.choice(["-F", "-P", "-E", "-G"])
        options = [syntax, *generator.sample(flags, generator.randint(0, 4))]
        for _ in range(1 if syntax == "-P" else generator.choice([1, 1, 2, 3])):
            options += ["-e", random_pattern(generator, syntax, "-w" in options)]
        matched += sample.check(*options) == 0
    assert matched > ROUNDS / 2


@pytest.mark.timeout(0)
@pytest.mark.parametrize("corpus", CORPORA or [None], ids=str)
def test_corpus(sample, make_archive, tmp_path, corpus):
    files = DistinctFiles(corpus or sample.tree, tmp_path / "distinct")
    assert_drawn_patterns(files, make_archive(corpus) if corpus else sample.archive,
                          100 if corpus else 12)


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """Repetitive enough to be skimmed, and large enough for the plan to have a choice."""
    generator = random.Random(4)
    words = WORDS + ACCENTED + [f"name{number}" for number in range(300)] + ["\r", "  "]
    lines = prose(generator, 9000, words).splitlines(keepends=True)
    lines[4000] = prose(generator, 900, words).replace("\n", " ") + "\n"
    files = {}
    for release in range(24):
        for _ in range(6):
            lines[generator.randrange(len(lines))] = prose(generator, 2, words)
        files[f"{release:02}/code"] = "".join(lines)[:-1 - release % 2]
    return Sample(tmp_path_factory.mktemp("releases"), files)


@pytest.mark.parametrize("options", [
    ["-Pc", r"\s+$"], ["-Pn", "^$"], ["-Pcv", r"\d"], ["-Pnb", r"^\w+\d [^n]+$"], ["-En", "a{3}b$"],
    ["-Pob", r"name\d7\t\S"], ["-Pnx", "[a-z]+"], ["-PnC1", r"^name1\d\b"], ["-Pin", "^жук.*E1"],
    ["-Fn", "name"], ["-Fnw", "name1"], ["-Fni", "foo"], ["-Fl", "e"], ["-Fnm3", "a"],
    ["-En", "name2[0-4]|foo_"], ["-Fc", "\n".join(f"name{n}" for n in range(100, 300, 3))],
    ["-Fnwi", "\n".join(["CAFÉ", "x1", "absent", *(f"NAME{n}" for n in range(0, 300, 7))])],
], ids=lambda options: f"{options[0]} {options[1][:16]}")
def test_dense_queries(releases, options):
    flags, pattern = options
    assert releases.check(flags, "--no-group-separator", "-e", pattern, paths=[]) == 0
    assert releases.check(flags, "-e", pattern, paths=["07"]) == 0


def test_unicode_and_bytes(tmp_path):
    text = prose(random.Random(3), 60, WORDS[:4] + ACCENTED).encode()
    accented = Sample(tmp_path, {"utf8": text, "latin1": b"caf\xe9 foo\n\xe9foo\xe9\nfoo \xff\n"})
    for environment in UTF8, BYTES:
        for flags, pattern in [("-Fi", "CAFÉ"), ("-Pi", "жу."), ("-Fw", "foo"), ("-Ew", "fo+"),
                               ("-E", r"\w+"), ("-E", "[[:upper:]]+"), ("-P", "caf."),
                               ("-P", "^.*foo"), ("-P", "foo.*$"), ("-F", b"caf\xe9")]:
            accented.check("-aob", flags, "-e", pattern, environment=environment)


def test_words_in_other_scripts(tmp_path):
    scripts = Sample(tmp_path, {"text": "किताब त\nm² ½m\nme\u0301 \u2764\ufe0fme\n٣m 中m\n"})
    for word in "त", "m", "me":
        scripts.check("-Fwob", word)
        for pattern in rf"\<{word}", rf"{word}\>", rf"\b{word}\b", rf"\B{word}", rf"{word}\B":
            scripts.check("-Eob", pattern)
        # Here the words of grep -P are ASCII, so -F is the judge.
        expected = espfs("grep", "-Fwob", word, scripts.archive, env=UTF8).stdout
        for flags, pattern in ("-Pwob", word), ("-Pwob", f"(?:{word})"), ("-Ewob", f"({word})"):
            assert espfs("grep", flags, pattern, scripts.archive, env=UTF8).stdout == expected


def test_posix_classes(tmp_path):
    """On blocks that Unicode has long left alone, as the libraries may know different versions."""
    blocks = [(1, 9), (11, 0x2FF), (0x391, 0x3A1), (0x660, 0x66D), (0x905, 0x94D), (0x964, 0x970),
              (0x1680, 0x1681), (0x2000, 0x2064), (0x20A0, 0x20AF), (0x2150, 0x2199),
              (0x2460, 0x24FF), (0x3000, 0x3020), (0x4E00, 0x4E03), (0xE000, 0xE001),
              (0x1D7CE, 0x1D7FF), (0x1F600, 0x1F603), (0x50000, 0x50001)]
    text = "".join(f"{code:c}\n" for first, last in blocks for code in range(first, last + 1))
    each = Sample(tmp_path, {"text": text})
    names = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit".split()
    patterns = [form % name for name in names for form in ("[[:%s:]]", "[^[:%s:]a ]")]
    patterns += [r"\w", r"\W", r"\s", r"\S", "[^[:punct:]]", "[[:punct:][:digit:]^]+",
                 "[[:punct:][:print:]]", "[[:graph:][:punct:]]"]
    for pattern in patterns:
        for environment in UTF8, BYTES:
            each.check("-Ean", pattern, paths=[], environment=environment)
    for name in names:
        assert each.check("-Gan", f"[[:{name}:]]", paths=[], environment=UTF8) == 0


def test_no_text_is_skipped(make_archive):
    """Here GNU grep would call a file binary, or not know the folding."""
    long_line = b"ab " * 3_500_000 + b"task"
    archive = make_archive({"latin1": b"caf\xe9 task\n", "long": long_line, "signs": "TAſ\u212a\n"})
    expected = b"latin1:caf\xe9 task\nlong:" + long_line + "\nsigns:TAſ\u212a\n".encode()
    for flags, pattern in ("-Fi", "task"), ("-i", r"\btas+k"), ("-Ei", "t.[rs].$"):
        assert espfs("grep", flags, pattern, archive, env=UTF8).stdout == expected
    assert espfs("grep", "-c", b"f\xe9.t", archive, "latin1", env=UTF8).stdout == b"1\n"


def test_a_runaway_expression_is_an_error(make_archive):
    archive = make_archive({"f": "a" * 70 + "!b\n"})
    assert "f: the expression is too costly" in espfs_fails("grep", "^(a|aa)+b", archive)


@pytest.mark.parametrize("syntax, pattern, line, match", [
    ("-E", "(foobar|foo)x*bar", "foobar", "foobar"),
    ("-P", "(foobar|foo)x*bar", "foobar", "foobar"),
    ("-P", "(|[^a]b)a*a", "bba", "bba"),
    ("-P", "(1|)b*1", "1", "1"),
    ("-P", "(?>a+?)b", "aab", "ab"),
    ("-P", "(?=a)b?a", "a", "a"),
    ("-P", "(?:(?:c+)?+[ab]+){2}", "aaa", "aaa"),
    ("-P", r"(?>\w{2,}|1+).", "1a1cb", None),
    ("-P", "c?a.{2}", "abc", "abc"),
    ("-E", "c?a.{2}", "abc", "abc"),
    ("-P", "[-]?0x.{4}", "0x1234", "0x1234"),
])
def test_where_the_shortcuts_of_pcre2_go_wrong(make_archive, syntax, pattern, line, match):
    """So does grep -P. A short line and a long one are matched by different codes."""
    archive = make_archive({"short": line, "long": "\t" * 3000 + line})
    found = espfs("grep", "-oh", syntax, pattern, archive, status=0 if match else 1).stdout
    assert found.decode().split() == ([match] * 2 if match else [])


def test_posix_repeats_on_long_lines(tmp_path):
    long = Sample(tmp_path, {"run": "a" * 1000 + "!b\n", "list": "foo " + "x," * 6000 + "\n"})
    for pattern in "(a+)+b", "foo.*,.+", "foo.*,[x,]{2,}":
        long.check("-Eo", pattern, paths=[])


def test_damage_spares_the_other_files(make_archive):
    noise = random.Random(1).randbytes(200_000)
    archive = make_archive({"a": "word\n", "noise": noise, "z": "word\n"})
    archive.write_bytes(archive.read_bytes().replace(noise[100_000:100_016], bytes(16)))
    for pattern in "word", "[^-]{4}(?<=word)":
        result = espfs("grep", pattern, archive, status=2)
        assert result.stdout == b"a:word\nz:word\n"
        assert re.fullmatch(rb"espfs: noise: .*damaged.*\n", result.stderr)


def test_json(make_archive):
    archive = make_archive({"a": 'one\n"é"\tfoo foo\n', "b": b"foo\0", b"c\xe9": b"\xff foo"})

    def objects(*flags):
        output = espfs("grep", "--json", *flags, "foo", archive).stdout
        return [json.loads(line) for line in output.splitlines()]

    latin1 = {"path": "c\ufffd", "path_base64": base64.b64encode(b"c\xe9").decode()}
    assert objects("-B1") == [
        {"type": "context", "path": "a", "line": 1, "offset": 0, "text": "one", "matches": []},
        {"type": "match", "path": "a", "line": 2, "offset": 4, "text": '"é"\tfoo foo',
         "matches": [{"start": 5, "end": 8}, {"start": 9, "end": 12}]},
        {"type": "binary", "path": "b"},
        {"type": "match", **latin1, "line": 1, "offset": 0, "text": "\ufffd foo",
         "text_base64": base64.b64encode(b"\xff foo").decode(),
         "matches": [{"start": 2, "end": 5}]},
    ]
    assert [each["offset"] for each in objects("-oI")] == [9, 13, 2]
    assert objects("-c")[0] == {"type": "count", "path": "a", "count": 1}
    assert objects("-l")[2] == {"type": "file", **latin1}


def test_mime(make_archive):
    script = "#!/bin/sh\necho word\n"
    archive = make_archive({"a": script, "b": "a plain word\n", "c": script, "d": "#!/bin/sh\n"})
    assert espfs("grep", "--mime=*/x-shellscript", "word", archive).stdout \
        == b"a:echo word\nc:echo word\n"
    assert espfs("grep", "-c", "--mime=image/*", "--mime=text/plain", "word", archive).stdout \
        == b"b:1\n"
    assert espfs("grep", "-L", "--mime=text/*", "word", archive).stdout == b"d\n"
    espfs("grep", "-q", "--mime=image/*", "word", archive, status=1)


@pytest.mark.parametrize("environment, expected", [
    ({}, b"\033[01;31m\033[Kbar\033[m\033[K\r\n"),
    ({"GREP_COLORS": "fn=1:mt=4"}, b"\033[4m\033[Kbar\033[m\033[K\r\n"),
    ({"TERM": "dumb"}, b"bar\r\n"),
    ({"NO_COLOR": "1"}, b"bar\r\n"),
], ids=["default", "chosen", "dumb", "refused"])
def test_colour_on_a_terminal(sample, environment, expected):
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as screen, open(theirs, "wb", 0) as terminal:
        espfs("grep", "-o", "bar", sample.archive, "b/bom.txt", stdout=terminal,
              env=UTF8 | {"TERM": "xterm", "NO_COLOR": ""} | environment)
        assert screen.readline() == expected


def test_more_output_than_is_recorded(make_archive):
    text = "".join(f"{number}\n" for number in range(300_000))
    archive = make_archive({"a": text, "b": "7\n", "c": text})
    assert espfs("grep", "-h", "", archive).stdout == (text + "7\n" + text).encode()

    with subprocess.Popen([ESPFS, "grep", "", archive], stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"a:0\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", -signal.SIGPIPE)


@pytest.mark.parametrize("options, complaint", [
    (["-e", "a("], "pattern 'a(': missing closing parenthesis"),
    (["-EF", "a"], "only one of"),
    (["-A", "x", "a"], "context"),
    (["--color=pink", "a"], "pink"),
    (["--binary-files=x", "a"], "--binary-files"),
    (["-f", "/nonexistent"], "/nonexistent: No such file"),
    (["-f", "/"], "/: Is a directory"),
    ([], "missing ARCHIVE"),
])
def test_bad_input(sample, options, complaint):
    assert complaint in espfs_fails("grep", *options, sample.archive)


def test_a_line_that_is_a_hole_of_gigabytes(make_archive, tmp_path):
    (tmp_path / "source").mkdir()
    with open(tmp_path / "source" / "disk", "wb") as disk:
        disk.write(b"one ")
        disk.seek(5 << 30)
        disk.write(b"Two\nthree")
    archive = make_archive(tmp_path / "source")
    for flags, pattern in ("-F", "Two"), ("-Fiw", "two"), ("-P", "T.o$"), ("-P", r"\p{Lu}\w\w"):
        assert espfs("grep", "-ahonb", flags, pattern, archive).stdout == b"1:%d:Two\n" % (5 << 30)
        assert espfs("grep", "-c", flags, pattern, archive).stdout == b"disk:1\n"
