"""A second reader of the content table, the grammars and the sieves, written from espfs(5)."""

import hashlib
import random
import re
import struct
from types import SimpleNamespace

from harness import TOP, espfs, write_tree
from test_format_page import columns_in, sections_of


def sequence(bits, zero_samples, one_samples):
    ones = [position for position, bit in enumerate(bits) if bit]
    assert zero_samples == [position for position, bit in enumerate(bits) if not bit][::256]
    assert one_samples == ones[::64]
    return [position - i for i, position in enumerate(ones)]


def marked(group, t):
    x = group * 0x9e3779b1 % 2**32
    return (group << t) + ((x ^ x >> 15) * 0x85ebca6b % 2**32 >> 32 - t)


def check_shortcuts(slots, n, c, t):
    for group, shortcut in enumerate(slots[n:]):
        if (goal := marked(group, t)) < n:
            chunk = goal >> c << c
            rule = chunk + slots[chunk + shortcut]
            while rule != marked(rule >> t, t):
                rule = chunk + slots[rule]
            assert rule == goal


def read_grammar(facts, roots, *columns):
    """The roots as trees: a byte, or a tuple of the two or three symbols in a block."""
    levels = [list(range(256))]
    for height, at in enumerate(range(0, len(facts), 5), 1):
        n, p, c, t, shortest = facts[at:at + 5]
        *own, slots, lengths = columns[8 * height - 8:8 * height]
        lefts, in_order = sequence(*own[:3]), sequence(*own[3:])
        below, rules = levels[-1], []
        for r in range(n):
            right = below[in_order[(r >> c << c) + slots[r]] - (r >> c) * len(below)]
            left = (below[lefts[r]],) if r < p else rules[lefts[r] - len(below)]
            rules.append((*left, right))
        check_shortcuts(slots, n, c, t)
        measured = rules if height >= 5 and height % 2 else []
        assert lengths == [len(spell(rule)) - shortest for rule in measured]
        levels.append(rules)
    return [levels[root >> 32][root % 2**32] for root in roots]


def spell(symbol):
    return bytes([symbol]) if isinstance(symbol, int) else b"".join(map(spell, symbol))


def block_print(a, b, c=0):
    x = ((a * 2**32 + b + 1) * 0x9e3779b97f4a7c15 + c * 0xc2b2ae3d27d4eb4f) % 2**64
    return (a & 0xe0000000) + ((x ^ x >> 32) * 0xd6e8feb86659fd93 % 2**64 >> 35)


def byte_print(byte):
    ranks = [rb"[\0\n]", rb"[ \t]", rb"_", rb"[^A-Za-z0-9\x80-\xff]", rb"[A-Z]", rb"."]
    rank = next(i for i, kind in enumerate(ranks) if re.match(kind, bytes([byte])))
    return block_print(rank << 29, byte)


def valleys(f):
    return [i for i in range(2, len(f) - 1) if f[i - 1] > f[i] <= f[i + 1]]


def run_edges(f):
    cuts = [i for i in range(2, len(f))
            if f[i - 1] != f[i] and (f[i - 2] == f[i - 1] or f[i + 1:i + 2] == [f[i]])]
    return [i for i in cuts if i + 1 not in (*cuts, len(f)) and len(f) > 5]


def landmarks(f):
    differences = [a ^ b for a, b in zip(f, f[1:])]
    if len(f) < 8 or 0 in differences:
        return []
    lowest = [(difference & -difference).bit_length() - 1 for difference in differences]
    labels = [None] + [2 * k + (value >> k & 1) for k, value in zip(lowest, f[1:])]
    return [i for i in range(2, len(f) - 1) if labels[i - 1] < labels[i] > labels[i + 1]]


def parse(text):
    symbols, prints = list(text), [byte_print(byte) for byte in text]
    while len(symbols) > 1:
        pieces = [prints]
        for step in valleys, run_edges, landmarks, lambda f: range(2, len(f) - 1, 2):
            pieces = [piece[start:end] for piece in pieces for cuts in [step(piece)]
                      for start, end in zip([0, *cuts], [*cuts, len(piece)])]
        rest = iter(symbols)
        symbols = [tuple(next(rest) for _ in piece) for piece in pieces]
        prints = [block_print(*piece) for piece in pieces]
    return symbols[0]


def short_hash(data):
    return hashlib.sha256(data).digest()[:24]


def gram_bits(text, bits):
    text = text.lower()
    grams = {int.from_bytes(text[at:at + 6], "big") for at in range(len(text) - 5)}
    return {(gram * 0x9e3779b97f4a7c15 % 2**64 >> 40) * bits >> 24 for gram in grams}


def gear(byte):
    x = (byte + 1) * 0x9e3779b97f4a7c15 % 2**64
    y = (x ^ x >> 32) * 0xd6e8feb86659fd93 % 2**64
    return y ^ y >> 29


GEAR = [gear(byte) for byte in range(256)]


def features(text):
    rolled, hashes = 0, set()
    for at, byte in enumerate(text):
        rolled = (4 * rolled + GEAR[byte]) % 2**64
        if at >= 32:
            hashes.add(rolled)
    least = sorted(hashes)[:min(1 + len(text) // 128, 8)]
    return {max(value * 0x9e3779b97f4a7c15 % 2**64 >> 32, 1) for value in least}


def ones(column):
    return {position for position, bit in enumerate(column) if bit}


class Store:
    """Reads all contents, and checks all that the page says of them on the way."""

    def __init__(self, archive):
        image = archive.read_bytes()
        page = (TOP / "man" / "espfs.5").read_text().split(".Ss Columns of CONT")[1]
        names = re.findall(r"^\.It \d+ Ta (\w+)", page.split(".El")[0], re.MULTILINE)
        self.sections = [(tag, tag and list(columns_in(image, *place)))
                         for tag, *place in sections_of(image)]
        self.parts = [SimpleNamespace(**dict(zip(names, columns, strict=True)))
                      for tag, columns in self.sections if tag == b"CONT"]
        self.roots = {number: read_grammar(*columns)
                      for number, (tag, columns) in enumerate(self.sections) if tag == b"GRAM"}
        self.chunks = {bytes(part.chunk_hash[24 * i:][:24]):
                       (part.extent_section[extent], part.extent_place[extent])
                       for part in self.parts for i, extent in enumerate(part.chunk_extent)}
        self.block_bits = {}
        self.contents = [data for part in self.parts for data in self.read_part(part)]
        self.check_sieves()

    def read_extent(self, section, place, size):
        tag, columns = self.sections[section]
        if tag == b"GRAM":
            return spell(self.roots[section][place])
        data = bytes(columns[0][place:place + size])
        for run in re.findall(rb"[ -~]{6,}", data):
            self.block_bits.setdefault(section, set()).update(
                place // 2**18 * 8192 + bit for bit in gram_bits(run, 8192))
        return data

    def read_content(self, part, content):
        extents = range(*part.content_extent[content:content + 2])
        data, outside_holes, holes, starts = b"", b"", b"", []
        for extent in extents:
            start, size = len(data), part.extent_end[extent] - len(data)
            section, place = part.extent_section[extent], part.extent_place[extent]
            piece = self.read_extent(section - 1, place, size) if section else bytes(size)
            data += piece
            starts.append(start)
            if section:
                outside_holes += piece
                assert size == len(piece) <= 2**17
                assert len(extents) == 1 or self.chunks[short_hash(piece)] == (section, place)
            else:
                holes += struct.pack("<QQ", start, len(data))
            marks = [data[:at].count(b"\n")
                     for at in range(start, start + (size if section else 1), 4096) if at]
            assert part.line_mark[part.extent_mark[extent]:][:len(marks)] == marks
        padded = bytes(4) + data + bytes(4)
        assert [part.extent_border[extent] for extent in extents] == [
            int.from_bytes(padded[start:start + 8], "little") for start in starts]
        assert (content in part.scanned) == (
            len(extents) > 1 or any(extent not in part.root_user for extent in extents))
        assert (content in part.marked) == data.startswith(
            (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
        assert bytes(part.content_hash[24 * content:][:24]) == short_hash(
            outside_holes + short_hash(holes))
        assert part.content_hole_bytes[content] == len(data) - len(outside_holes)
        assert part.content_binary[content] == (b"\0" in data)
        return data

    def read_part(self, part):
        contents = range(len(part.content_binary))
        assert part.hash_order == sorted(contents, key=lambda i: part.content_hash[24 * i:][:24])
        assert part.root_user == sorted(
            (i for i, section in enumerate(part.extent_section) if section - 1 in self.roots),
            key=lambda i: (part.extent_section[i], part.extent_place[i]))
        return [self.read_content(part, content) for content in contents]

    def check_sieves(self):
        for number, (tag, columns) in enumerate(self.sections):
            if tag not in (b"GRAM", b"STOR"):
                continue
            next_tag, (sieve, *hints) = self.sections[number + 1]
            assert next_tag == b"SIEV"
            if tag == b"STOR":
                assert len(sieve) == -(-len(columns[0]) // 2**18) * 8192
                assert ones(sieve) == self.block_bits.get(number, set())
                continue
            texts = [spell(root) for root in self.roots[number]]
            if sieve:
                assert ones(sieve) == set().union(*(gram_bits(text, len(sieve)) for text in texts))
            assert hints[0] == sorted(set().union(*map(features, texts)))


def words(seed, count):
    choices = [b"if", b" ", b"   ", b"\n", b"Tree", b"_", b"(", b"00000000", b"\xc3\xa9", b"next"]
    return b"".join(random.Random(seed).choices(choices, k=count))


def test_a_reader_and_a_parser_written_from_the_page(make_archive):
    slope = bytes(sorted(b"abcdefghijklmnopqrstuvwxyz", key=byte_print))
    files = {
        "empty": b"",
        "marked": b"\xef\xbb\xbf",
        "mixed": b"line\n" * 9 + bytes(50000) + random.Random(1).randbytes(20000),
        "one": b"1",
        "text": words(1, 7000) + slope + slope[::-1],
    }
    store = Store(make_archive(files))
    assert sorted(store.contents) == sorted(files.values())
    [roots] = store.roots.values()
    assert all(root == parse(spell(root)) for root in roots)
    assert store.block_bits and store.chunks and store.parts[0].first_loose == [0]


def test_parts_chunks_and_sieves(tmp_path, make_archive):
    noise = random.Random(2).randbytes(400000)
    files = {"noise": noise, "text": words(2, 100) * 500, "word": b"Word"}
    later = {"longer": noise + b"The End", "short": b"12345", "words": words(3, 900)}
    archive = make_archive(files)
    sections = len(sections_of(archive.read_bytes()))
    espfs("add", archive, write_tree(tmp_path / "later", later))

    store = Store(archive)
    assert sorted(store.contents) == sorted([*files.values(), *later.values()])
    assert store.parts[-1].first_loose == [sections]
    assert store.sections[max(store.roots) + 1][1][0], "an appended grammar has a sieve"
    assert sum(len(columns[0]) for tag, columns in store.sections if tag == b"STOR") < 540000

    espfs("add", archive, write_tree(tmp_path / "last", {"one": words(4, 50)}))
    store = Store(archive)
    assert len(store.parts) == 2 and store.contents[-1] == words(4, 50)


def test_no_feature_of_removed_text_stays(make_archive):
    """It would confirm a guess at a password. Store() checks the sketch against the text."""
    kept = {f"kept{seed}": words(seed, 500) for seed in range(3)}
    secret = b"the password of the database is hunter2, and must stay so\n"
    archive = make_archive({**kept, "secret": secret})
    [feature] = features(secret)

    def sketch():
        [columns] = [columns for tag, columns in Store(archive).sections if tag == b"SIEV"]
        return columns[1]

    assert feature in sketch()
    espfs("remove", archive, "secret")
    assert sketch() and feature not in sketch()
