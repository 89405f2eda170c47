"""`espfs extract` writes files in the order of the segments, and none of that shows."""

import json
import os
import random
import re
import resource

import pytest

from harness import Symlink, assert_same_tree, create, espfs, read_files, run, write_tree
from sources import member, needs_root, paused, tar_of, unprivileged


def visits(*arguments):
    line = espfs(*arguments, env={"ESPFS_DEBUG": "visits"}).stderr
    return tuple(map(int, re.fullmatch(rb"espfs: debug: (\d+) visits to (\d+) segments\n",
                                       line).groups()))


def test_each_segment_is_visited_about_once(tmp_path):
    """Each directory has a copy of every text, so the order of the names is the worst."""
    generator = random.Random(1)
    letters = bytes(b"abcdefghijklmno\n"[byte % 16] for byte in range(256))
    texts = [generator.randbytes(40_000).translate(letters) for _ in range(150)]
    tree = {b"%d/%03d" % (copy, number): text + b"%d" % (copy // 2)
            for copy in range(4) for number, text in enumerate(texts)}
    archive = create(tmp_path / "a.esp", "--memory", "32M", write_tree(tmp_path / "source", tree))
    segments = json.loads(espfs("info", "--json", archive).stdout)["segments"]
    assert segments >= 8

    count, visited = visits("extract", archive, tmp_path / "out")
    assert visited == segments and count <= 1.5 * segments
    assert read_files(tmp_path / "out") == tree
    assert visits("extract", "--tar", archive)[0] >= 3 * segments
    assert visits("cat", archive, "0/000") == (1, 1)
    assert visits("ls", archive) == (0, 0)


@pytest.mark.parametrize("seed", range(8))
def test_merged_trees_come_out_as_if_one_by_one(tmp_path, seed):
    generator = random.Random(seed)

    def random_tree(path, depth):
        tree = {path: None}
        for name in generator.sample("abc", generator.randint(0, 3)):
            kind = generator.choice(["file", "link"] + ["directory"] * 3 * (depth < 2))
            below = f"{path}/{name}"
            tree |= (random_tree(below, depth + 1) if kind == "directory"
                     else {below: below if kind == "file" else Symlink(below)})
        return tree

    tops = [f"v{number}" for number in range(6)]
    tree = {path: content for top in tops for path, content in random_tree(top, 0).items()}
    archive = create(tmp_path / "a.esp", write_tree(tmp_path / "source", tree))
    for options in (["--strip-components=1"], ["--strip-components=1", "--force"]):
        together, apart = (write_tree(tmp_path / f"{name}{len(options)}", {}) for name in "ta")
        said = espfs("extract", *options, archive, ".", cwd=together, status=(0, 1)).stderr
        assert said == b"".join(
            espfs("extract", *options, archive, ".", top, cwd=apart, status=(0, 1)).stderr
            for top in tops)
        assert (read_files(together), kinds(together)) == (read_files(apart), kinds(apart))


def kinds(root):
    return sorted(run("find", root, "-printf", r"%P %y %l\n").stdout.splitlines())


def test_hard_link_whose_first_name_lies_deep(tmp_path):
    deep = "d/" * 100 + "f"
    source = write_tree(tmp_path / "source", {deep: "text"})
    os.link(source / deep, source / "z")
    espfs("extract", create(tmp_path / "a.esp", source), tmp_path / "out")
    assert_same_tree(tmp_path / "out", source)
    assert (tmp_path / "out/z").samefile(tmp_path / "out" / deep)


def test_many_directories_with_few_descriptors(tmp_path, make_archive):
    tree = {b"%d/%d/f" % (number % 7, number): b"%d" % (number % 5) for number in range(200)}
    espfs("extract", make_archive(tree), tmp_path / "out",
          preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (16, 16)))
    assert read_files(tmp_path / "out") == tree


@needs_root
def test_messages_come_in_the_order_of_the_names(tmp_path):
    names = [f"{number:03}" for number in range(200)]
    headers = {"SCHILY.xattr.trusted.a": "b"}
    espfs("create", "--unpack", tmp_path / "a.esp", "-", input=tar_of(*(
        member(name, b"%d" % (int(name) % 7), pax_headers=headers) for name in names)))
    said = unprivileged(tmp_path, "extract", "a.esp", "out", status=1).stderr.decode()
    assert said.splitlines() == [
        f"espfs: out/{name}: cannot set trusted.a: Operation not permitted" for name in names]


def test_directory_swapped_for_a_symlink_before_its_files_are_written(tmp_path, make_archive):
    archive = make_archive({"a/f": "x", "b/c": None})
    outside, out = write_tree(tmp_path / "outside", {}), tmp_path / "out"
    with paused(tmp_path / "log", "mkdirat", out / "b", "extract", archive, out) as resume:
        (out / "a").rmdir()
        (out / "a").symlink_to("../outside")
        assert resume() == (1, f"espfs: {out}/a: exists, and is left as it is\n")
    assert os.listdir(outside) == []
