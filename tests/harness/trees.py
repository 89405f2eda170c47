"""Making, reading, searching and comparing file trees, without any help from espfs."""

import hashlib
import os
import random
import stat
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Directory = str | os.PathLike[str]


@dataclass(frozen=True)
class Symlink:
    target: str | bytes


# Relative paths, as str or bytes, with what stands there. None is a directory.
Tree = Mapping[Any, bytes | str | Symlink | None]


def write_tree(root: Path, tree: Tree) -> Path:
    """Creates `tree` below `root`, with any parent directories. Returns `root`."""
    root.mkdir(parents=True, exist_ok=True)
    for name, entry in tree.items():
        path = root / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if entry is None:
            path.mkdir(exist_ok=True)
        elif isinstance(entry, Symlink):
            path.symlink_to(os.fsdecode(entry.target))
        else:
            path.write_bytes(os.fsencode(entry))
    return root


def random_text(generator: random.Random, size: int, alphabet: bytes = b"abcdeAB_ \n") -> bytes:
    return bytes(generator.choices(alphabet, k=size))


def _random_content(generator: random.Random, earlier: list[bytes], max_size: int) -> bytes:
    size = generator.randint(0, max_size)
    original = generator.choice(earlier)
    cut = generator.randint(0, len(original))
    match generator.choice(["text"] * 3 + ["edit"] * 3 + ["copy", "tiny", "periodic", "noise"]):
        case "text":
            return random_text(generator, size)
        case "edit":
            return original[:cut] + random_text(generator, 9) + original[cut + 5:]
        case "copy":
            return original
        case "tiny":
            return random_text(generator, size % 4)
        case "periodic":
            return (random_text(generator, generator.randint(1, 7)) * size)[:size]
        case _:
            return generator.randbytes(size)


def random_tree(seed: int, files: int = 40, max_size: int = 20000) -> Tree:
    """Text, copies, edited copies, runs, noise and tiny files, with directories and symlinks."""
    generator = random.Random(seed)
    tree: dict[str, bytes | Symlink | None] = {}
    directories = [""]
    contents = [random_text(generator, max_size)]
    for number in range(files):
        # "-" and "." sort before "/", so these names tell path order from tree order.
        name = generator.choice(directories) + generator.choice(["a", "B", "é", "a b", ".a"])
        name += str(number)
        contents.append(_random_content(generator, contents, max_size))
        tree[name + ".txt"] = contents[-1]
        if generator.random() < 0.25:
            tree[name] = None
            directories.append(name + "/")
        if generator.random() < 0.1:
            tree[name + "-link"] = Symlink(os.path.basename(name) + ".txt")
    return tree


def _walk(root: Directory | bytes, parent: int | None = None,
          prefix: bytes = b"") -> Iterator[tuple[bytes, int, bytes, os.stat_result]]:
    """Yields (path, directory descriptor, name, status), so paths may have any length."""
    directory = os.open(root, os.O_RDONLY | os.O_DIRECTORY, dir_fd=parent)
    try:
        for name in map(os.fsencode, os.listdir(directory)):
            status = os.lstat(name, dir_fd=directory)
            yield prefix + name, directory, name, status
            if stat.S_ISDIR(status.st_mode):
                yield from _walk(name, directory, prefix + name + b"/")
    finally:
        os.close(directory)


def _read(directory: int, name: bytes) -> bytes:
    with open(os.open(name, os.O_RDONLY, dir_fd=directory), "rb") as file:
        return file.read()


def each_file(root: Directory) -> Iterator[tuple[bytes, bytes]]:
    """The relative path and the content of each regular file below `root`."""
    return ((path, _read(directory, name))
            for path, directory, name, status in _walk(root) if stat.S_ISREG(status.st_mode))


def read_files(root: Directory) -> dict[bytes, bytes]:
    return dict(each_file(root))


def occurrences(text: bytes, pattern: bytes) -> list[int]:
    """Every offset of `pattern`, overlapping ones too."""
    offsets = []
    offset = text.find(pattern)
    while offset >= 0:
        offsets.append(offset)
        offset = text.find(pattern, offset + 1)
    return offsets


def naive_search(files: Directory | Tree, pattern: bytes) -> list[tuple[bytes, int]]:
    """Every (path, offset) of `pattern` in a directory or a Tree, in the order of `.offsets`."""
    tree: Tree = files if isinstance(files, Mapping) else read_files(files)
    return sorted((os.fsencode(path), offset)
                  for path, content in tree.items() if isinstance(content, (bytes, str))
                  for offset in occurrences(os.fsencode(content), pattern))


def _describe(root: Directory) -> dict[bytes, dict[str, object]]:
    entries: dict[bytes, dict[str, object]] = {}
    names: dict[int, set[bytes]] = {}
    for path, directory, name, status in _walk(root):
        names.setdefault(status.st_ino, set()).add(path)
        entry = entries[path] = {
            "type": stat.filemode(status.st_mode)[0],
            "mode": oct(stat.S_IMODE(status.st_mode)),
            "owner": (status.st_uid, status.st_gid),
            "mtime": status.st_mtime_ns,
            "device": status.st_rdev,
            "links": names[status.st_ino],
        }
        if stat.S_ISREG(status.st_mode):
            entry["content"] = (status.st_size, hashlib.sha1(_read(directory, name)).hexdigest())
        elif stat.S_ISLNK(status.st_mode):
            entry["content"] = (status.st_size, os.readlink(name, dir_fd=directory))
    return entries


def assert_same_tree(actual: Directory, expected: Directory, ignore: Collection[str] = ()) -> None:
    """Compares names, type, content, device, mode, owner, mtime and links (which names share an
    inode) of everything below two directories, less the properties named in `ignore`."""
    ours, theirs = _describe(actual), _describe(expected)
    assert sorted(ours) == sorted(theirs)
    differences = [f"{path!r}: {key} is {ours[path].get(key)}, not {value}"
                   for path, entry in theirs.items() for key, value in entry.items()
                   if key not in ignore and ours[path].get(key) != value]
    assert not differences, "\n".join(differences[:20])
