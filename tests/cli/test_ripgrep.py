"""The options that `espfs grep` has from ripgrep, and text in other encodings, against ripgrep.

ESPFS_ROUNDS makes the random tests longer.
"""

import os
import random
import re

import pytest

from gnu_grep import UTF8
from harness import ESPFS, TOP, create, espfs, espfs_fails, run, write_tree

ROUNDS = int(os.environ.get("ESPFS_ROUNDS", 100))
WORDS = ["foo", "Foo", "FOO", "bar", "foobar", "a", "ab", "abab", "42", "x-y", "café", "CAFÉ",
         "жук", "😀"]
MARKED = ["utf-8", "utf-16-le", "utf-16-be"]


def prose(generator, lines):
    return "".join(" ".join(generator.choices(WORDS, k=generator.randint(0, 4))) + "\n"
                   for _ in range(lines))


def marked(text, encoding):
    return ("\ufeff" + text).encode(encoding)


class Sample:
    """A tree and its archive. The order of its paths is the same by names and by bytes."""

    def __init__(self, directory, files):
        self.tree = write_tree(directory / "tree", files)
        self.archive = create(directory / "tree.esp", self.tree)

    def check(self, *options, paths=(), theirs=()):
        """Compares output and status. Returns whether something matched."""
        right = run("rg", "--no-config", "-uuu", "--sort=path", *theirs, *options, "--", *paths,
                    cwd=self.tree, status=(0, 1, 2))
        ours = espfs("grep", *options, "--", self.archive, *paths, env=UTF8, status=(0, 1))
        outputs = [ours.stdout, right.stdout]
        if "--crlf" in options:  # ripgrep then also writes CRs of its own
            outputs = [output.replace(b"\r\n", b"\n") for output in outputs]
        if "-c" in options:  # GNU grep's -c also lists the files with none
            outputs[0] = re.sub(rb"(?m)^(.*:)?0\n", b"", outputs[0])
        assert outputs[0].split(b"\n") == outputs[1].split(b"\n"), (options, right.stderr)
        # To ripgrep it is an error if the globs leave no file.
        assert ours.returncode == min(right.returncode, 1), (options, right.stderr)
        return ours.returncode == 0


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    generator = random.Random(1)
    shared = prose(generator, 30)
    return Sample(tmp_path_factory.mktemp("ripgrep"), {
        ".hidden": "foo\n",
        "Makefile": prose(generator, 5),
        "main.c": shared,
        "src/copy.c": shared,
        "src/crlf.txt": prose(generator, 30).replace("\n", "\r\n"),
        "src/deep/er/x.H": "foo\n\nbar\n",
        "src/deep/tool.py": prose(generator, 20) + "foo",
        "src/empty": "",
        "sparse.txt": ("filler text\n" * 1500).join(prose(generator, 3) for _ in range(3)),
        **{f"win/src/{name}.cs": marked("foo first\n" + prose(generator, 20), name)
           for name in MARKED},
    })


@pytest.mark.parametrize("flags", [
    "-b", "-ob", "--column", "--column -b", "--column -o", "--column -N", "--column -C1",
    "--column -vC1", "--vimgrep", "--vimgrep -o", "--vimgrep -v", "--vimgrep -b", "--vimgrep -A1",
    "--vimgrep --heading", "--heading", "--heading -nC1", "--heading -l", "--heading --null",
    "--heading --no-filename -C1", "--heading --no-heading", "--count-matches",
    "--count-matches -v", "--count-matches -m2", "--crlf -x", "--hidden --no-ignore", "-Si",
    "-iS", "-S --case-sensitive", "--encoding=none -a -c", "--encoding=auto",
])
def test_each_flag(sample, flags):
    assert sample.check(*flags.split(), "-e", "fo+")
    sample.check(*flags.split(), "-F", "-e", "foo", paths=["main.c"])


def test_flags_without_effect(sample):
    assert espfs("grep", "-Ruuu", "foo", sample.archive).stdout \
        == espfs("grep", "foo", sample.archive).stdout


def test_smart_case(sample):
    for pattern in ("foo", "Foo", "café", "cafÉ", r"\Wfoo", r"\p{Lu}", r"\x46oo",
                    "[A-F]oo", "[a-f]oo", "(?P<Name>foo)", "[[:upper:]]"):
        assert sample.check("-Son", "-e", pattern) or pattern == "cafÉ"
    sample.check("-SFn", "-e", "foo", "-e", "Bar")


@pytest.mark.parametrize("flags", [
    "-g *.c", "-g !*.c", "-g *.{c,py}", "-g *.c -g !main*", "-g !main* -g *.c", "-g src",
    "-g !src", "-g !/src", "-g !deep/", "-g !main.c/", "-g src/*", "-g src/**", "-g **/src/*.cs",
    "-g src/**/*.py", "-g /main.c", "-g s?c/[a-c]*", "-g *.[!c]", "-g *", "-g **", "-g .*",
    r"-g \*", "--iglob *.h", "-t c", "-T c", "-t c -t py", "-t c -T cpp", "-t all", "-T all",
    "-t py -g *.c", "-t c -g !src", "--max-depth 0", "--max-depth 1", "--max-depth 2 -t c",
])
def test_choosing_files(sample, flags):
    for paths in [], ["src", "main.c"], ["./win/"]:
        sample.check("-l", *flags.split(), "-e", "foo", paths=paths)


@pytest.mark.exhaustive
def test_types_have_the_files_that_ripgrep_gives_them(tmp_path):
    """Later versions of ripgrep add to the types, so theirs may have more."""
    def listing(*command):
        return dict(line.split(": ") for line in run(*command).stdout.decode().splitlines())

    theirs = listing("rg", "--no-config", "--type-list")
    ours = espfs("grep", "--type-list").stdout.decode().splitlines()
    names = {re.sub(r"\[(.)[^]]*\]", r"\1", glob).replace("*", "x")
             for globs in theirs.values() for glob in globs.split(", ")}
    each = Sample(tmp_path, dict.fromkeys(names, "word\n"))
    exact = run("rg", "--version").stdout.startswith(b"ripgrep 13.")
    assert len(ours) > 100
    for name in (line.split(":")[0] for line in ours):
        found = set(espfs("grep", "-l", "-t", name, "word", each.archive).stdout.split())
        right = set(run("rg", "--no-config", "--hidden", "--files", "-t", name,
                        cwd=each.tree).stdout.split())
        assert found == right if exact else found & right, name


@pytest.mark.parametrize("pattern", [
    r"foo\nbar", r"a\s+a", r"\n\n", r"bar\n", r"\nfoo", r"^foo.*\n.*r$", r"(?s)42.*?жук",
    r"[^a-z ]+", r"\Afoo", r"foo\z", r"text\n(.*\n){2}fo", "foo\nbar", r"o\r?\n",
    "fo+", "^$",
])
def test_multiline(sample, pattern):
    assert sample.check("-Un", "-e", pattern)
    for flags in "-l", "-nC1", "-nm1", "--count-matches", "-c", "-on":
        if pattern != "^$" and (pattern, flags) != (r"[^a-z ]+", "-on"):
            sample.check("-U", flags, "-e", pattern)


def test_multiline_with_other_flags(sample):
    for flags in "--vimgrep", "-vn", "-vnC1", "-i", "-w", "-F", "-x", "--heading":
        sample.check("-U", flags, "-e", "foo\nbar")
    assert sample.check("-U", "--crlf", "-n", "-e", r"a$\s+^[a-z]")


def test_multiline_columns_and_marks(make_archive):
    """Where ripgrep counts columns from the first of several lines, or has no such option."""
    archive = make_archive({"f": "x\none two\nthree one two\nthree\ny\n"})

    def output(*flags):
        return espfs("grep", "-Uh", *flags, r"two\nthr", archive, env=UTF8).stdout.decode()

    assert output("-o", "--column") == "2:5:two\n3:5:thr\n3:11:two\n4:11:thr\n"
    assert output("-En") == output("-Gn") == "2:one two\n3:three one two\n4:three\n"
    marks = output("-vC3", "--color=always").replace("\033[01;31m\033[K", "<")
    assert marks.replace("\033[m\033[K", ">") == "x\none <two>\n<thr>ee one <two>\n<thr>ee\ny\n"


def test_empty_matches_count(sample):
    for flags in "--count-matches", "--vimgrep", "--column":
        sample.check(flags, "-e", "o*", paths=["src/deep/er/x.H"])


def random_pattern(generator, multiline):
    atoms = ["foo", "bar", "a", "b", "o", " ", "[ab]", "[0-9]", "Foo", "café", "жук", "😀"]
    atoms += [r"\n", r"\s"] * 2 if multiline else []
    pattern = generator.choice(atoms)
    for _ in range(generator.randint(0, 2)):
        pattern += f"(?:{generator.choice(atoms)})" + generator.choice(["", "", "*", "+", "?"])
    return generator.choice([""] * 5 + ["^"]) + pattern + generator.choice([""] * 5 + ["$"])


def test_random_mixes(sample):
    generator = random.Random(2)
    anywhere = ["-i", "-S", "-n", "-tc", "-Tcs", "-g*.cs", "-g!deep", "--max-depth=2",
                "--heading"]
    by_line = ["-v", "-b", "--column", "--crlf"]
    matched = 0
    for _ in range(ROUNDS):
        multiline = generator.random() < 0.3
        options = generator.sample(anywhere + ([] if multiline else by_line),
                                   generator.randint(0, 4))
        # With -v, ripgrep's -o prints whole lines; with --crlf its matches take in the CR.
        reports = ["-l", "-C1", "-A2", "-m2", "--count-matches", "-H"]
        if not multiline and not {"-v", "--crlf"} & set(options):
            reports += ["-o", "--vimgrep"]
        options += [generator.choice(reports)] + ["-U"] * multiline
        matched += sample.check(*options, "-e", random_pattern(generator, multiline))
    assert matched > ROUNDS / 2


def test_utf16_through_the_index(tmp_path):
    """With enough of it that the index is asked, and patterns in all the shapes of needles."""
    generator = random.Random(3)
    filler = "nothing to see in this line\n" * 8000
    rare = ["needle", "NeEdLe", "naïve", "NAÏVE", "中文", "😀x", "tas\u212a", "\ufffd"]
    files = {f"{number}.{encoding}": marked(filler + word + " " + prose(generator, 1), encoding)
             for number, word in enumerate(rare) for encoding in MARKED}
    files["broken"] = marked("a", "utf-16-le") + b"\x00\xd8" + "z\n".encode("utf-16-le") + b"\n"
    each = Sample(tmp_path, files)
    for flags, pattern in [("-F", "needle"), ("-Fi", "needle"), ("-Fi", "naïve"), ("-Fw", "中文"),
                           ("-F", "😀x"), ("-i", "TASK"), ("-H", r"ne+dle|中."), ("-F", "\ufffd"),
                           ("-F", "a\ufffdz"), ("-U", r"line\nna")]:
        assert each.check(flags, "-nb", "-e", pattern)
    assert not each.check("-F", "-e", "absent")
    assert not each.check("-F", "-e", "\ufeffnothing")
    assert not each.check("-lF", "-e", "\ufeffnothing")


@pytest.mark.parametrize("label, codec, word", [
    ("latin1", "cp1252", "café€"), ("utf-16le", "utf-16-le", "жук😀"),
    ("sjis", "cp932", "表示"), ("koi8-r", "koi8-r", "жук"), ("gbk", "gbk", "中文"),
    ("utf-8", "utf-8", "café"), ("utf-16be", "utf-16-be", "é"),
])
def test_named_encodings(tmp_path, label, codec, word):
    text = f"one {word}\n" + f"{word} of an odd length\n" * 9000
    each = Sample(tmp_path, {"plain": text.encode(codec), "marked": marked(text, "utf-16-le")})
    assert each.check("--encoding", label, "-nb", "-e", f"^{word}|e {word}$")


def test_words_of_every_frequency(tmp_path):
    """The text is long enough for the index to be tried, given up, and tried again."""
    generator = random.Random(3)
    words = ["".join(generator.choices("abcdefgh", k=7)) for _ in range(4000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    each = Sample(tmp_path, {f"d{number % 2}/f{number:03}": "".join(
        " ".join(generator.choices(words, weights, k=8)) + "\n" for _ in range(400))
        for number in range(100)})
    for rank in 0, 10, 30, 60, 100, 300, 1000:
        assert each.check("-n", words[rank])
        assert each.check("-i", "-c", words[rank][:5], paths=["d1"])


def test_text_as_windows_saves_it(make_archive):
    text = "using A;\nusing Bé;\n"
    forms = {name: marked(text, name) for name in MARKED + ["utf-32-le", "utf-32-be"]}
    archive = make_archive(forms | {"plain": text, "zero": marked("using \0", "utf-16-le")})
    for name in forms:
        for flags in "-nb", "-I", "-c", "-l", "--json":
            outputs = [espfs("grep", "-h", flags, "^using", archive, path, env=UTF8)
                       .stdout.replace(path.encode(), b"") for path in (name, "plain")]
            assert outputs[0] == outputs[1] != b""
    assert espfs("grep", "-lI", "using", archive, env=UTF8).stdout.decode().split() \
        == sorted([*forms, "plain"])
    assert b"zero: binary file matches" in espfs("grep", "using", archive, env=UTF8).stderr
    for flags, environment in (["--encoding=none"], UTF8), ([], {"LC_ALL": "C"}):
        assert espfs("grep", *flags, "^using A", archive, env=environment).stdout \
            == b"plain:using A;\n"


@pytest.mark.parametrize("encoding", MARKED)
def test_marked_text_with_crlf(make_archive, encoding):
    archive = make_archive({"dos": marked("one é\r\ntwo\r\n", encoding)})
    for arguments in ["é$"], ["-x", "one é"], ["-Fx", "one é"]:
        assert espfs("grep", "--crlf", "-hno", *arguments, archive, env=UTF8).stdout.decode() \
            == f"1:{arguments[-1].rstrip('$')}\n"
        assert b"try --crlf" in espfs("grep", *arguments, archive, env=UTF8, status=1).stderr


def test_marks_in_format_1():
    """It has no list of them. Of the files, utf-16-be has no NUL, and inside has a later mark."""
    archive = TOP / "tests/golden/format1-marks.esp"
    assert espfs("grep", "-nb", "^word|^中文", archive, env=UTF8).stdout.decode().split() \
        == ["inside:1:0:word", "utf-16-be:1:0:中文", "utf-16-le:1:0:word", "utf-8:1:0:word"]


def test_distinct(make_archive):
    archive = make_archive({"v1/a": "word 1\n", "v1/b": "word\n", "v2/a": "word 2\n",
                            "v2/b": "word\n", "v2/c.o": "word\n"})

    def names(*arguments):
        return espfs("grep", "--distinct", "-l", "word", archive, *arguments).stdout.split()

    assert names() == [b"v1/a", b"v2/a", b"v2/c.o"]
    assert names("--exclude=*.o") == [b"v1/a", b"v2/a", b"v2/b"]
    assert names("v2", "v1") == [b"v2/a", b"v1/a", b"v1/b"]


@pytest.mark.parametrize("arguments, hint", [
    ([r"one\ntwo"], "only with -U"),
    (["one$"], "dos: warning: a line would match but for the CR"),
    (["-U", r"one\ntwo\n"], "dos: warning: lines would match but for the CRs"),
    (["-U", r"two\none", "-g", "!*.gz"], None),
    (["-Fx", "one"], "try --crlf"),
    (["--include=d/*", "one"], "-g takes paths"),
    (["--include=*.{c,h}", "one"], "-g expands them"),
    (["absent"], "try --search-zip"),
    (["absent$", "-g", "!*.gz"], None),
    ([r"absent[^\n]", "-g", "!*.gz"], None),
    (["-F", r"one\ntwo", "-g", "!*.gz"], None),
    (["--search-zip", "absent"], None),
    (["-q", "one$"], None),
    (["-s", "one$"], None),
])
def test_hints(make_archive, arguments, hint):
    packed = run("gzip", input=b"text\n").stdout
    archive = make_archive({"d/dos": "one\r\ntwo\r\n", "log.gz": packed})
    lines = espfs("grep", *arguments, archive, status=1).stderr.decode().splitlines()
    assert len(lines) == bool(hint) and all(hint in line for line in lines)


@pytest.mark.parametrize("options, complaint", [
    (["-t", "nope"], "type 'nope'"), (["-g", "[a"], "glob '[a': unmatched ["),
    (["-g", "{a"], "unmatched {"), (["--encoding=nope"], "--encoding: 'nope'"),
    (["--max-depth=x"], "--max-depth"),
])
def test_bad_input(sample, options, complaint):
    assert complaint in espfs_fails("grep", *options, "foo", sample.archive)


def test_filters_spare_the_reading(make_archive):
    """What is read of an archive is mapped, and so counts as resident. No sieve knows one byte."""
    size = 24 << 20
    noise = random.Random(1).randbytes(size).replace(b"w", b"x")
    archive = make_archive({"a.c": "w\n", "d/noise": noise})

    def resident(*flags):
        result = run("time", "-f%M", ESPFS, "grep", *flags, "w", archive)
        assert result.stdout == b"a.c:w\n"
        return int(result.stderr) << 10

    whole = resident()
    for flag in "-I", "-tc", "-g*.c", "--include=*.c", "--exclude-dir=d", "--max-depth=1":
        assert resident(flag) < whole - size / 2, flag
