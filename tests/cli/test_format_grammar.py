"""A second reader of the content table and the grammars, written from espfs(5)."""

import hashlib
import random
import re
import struct
from types import SimpleNamespace

import pytest

from harness import TOP
from test_format_page import columns_of, entries, file_table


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


def read_grammar(image):
    """The roots as trees: a byte, or a tuple of the two or three symbols in a block."""
    facts, roots, *columns = columns_of(image, b"GRAM")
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


@pytest.fixture
def files():
    dice = random.Random(1)
    words = [b"if", b" ", b"   ", b"\n", b"Tree", b"_", b"(", b"00000000", b"\xc3\xa9", b"next"]
    slope = bytes(sorted(b"abcdefghijklmnopqrstuvwxyz", key=byte_print))
    return {
        "empty": b"",
        "one": b"1",
        "text": b"".join(dice.choices(words, k=7000)) + slope + slope[::-1],
        "mixed": b"line\n" * 9 + bytes(50000) + dice.randbytes(20000),
    }


def test_a_reader_and_a_parser_written_from_the_page(make_archive, files):
    image = make_archive(files).read_bytes()
    page = (TOP / "man" / "espfs.5").read_text().split(".Ss Columns of CONT")[1].split(".El")[0]
    names = re.findall(r"^\.It \d+ Ta (\w+)", page, re.MULTILINE)
    table = SimpleNamespace(**dict(zip(names, columns_of(image, b"CONT"), strict=True)))
    roots = read_grammar(image)
    stored = bytes(*columns_of(image, b"STOR"))
    kinds = set()

    for path, _, _, content in list(entries(file_table(image), 0, b""))[1:]:
        data, outside_holes, holes = b"", b"", b""
        for extent in range(*table.content_extent[content:content + 2]):
            start, size = len(data), table.extent_end[extent] - len(data)
            place, hole = table.extent_place[extent], table.extent_section[extent] == 0
            if extent in table.root_user:
                data += spell(roots[place])
                assert roots[place] == parse(data[start:])
            else:
                data += bytes(size) if hole else stored[place:place + size]
                assert content in table.scanned
            if hole:
                holes += struct.pack("<QQ", start, len(data))
            else:
                outside_holes += data[start:]
            kinds.add((extent in table.root_user, hole))
            marks = [data[:at].count(b"\n")
                     for at in range(start, start + (1 if hole else size), 16384) if at]
            assert table.line_mark[table.extent_mark[extent]:][:len(marks)] == marks
        assert data == files.pop(path.decode())
        assert bytes(table.content_hash[24 * content:][:24]) == short_hash(
            outside_holes + short_hash(holes))
        assert table.content_binary[content] == (b"\0" in data)
    assert not files and len(kinds) == 3
