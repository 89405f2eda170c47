"""A second reader of the container and the file table, written from espfs(5)."""

import os
import re
import stat
import struct
from types import SimpleNamespace

from harness import TOP, espfs, random_tree, write_tree


def sections_of(image):
    """Each section as [tag, columns, offset, size]. The tag of a retired one is None."""
    assert image[:8] == bytes.fromhex("89 45 53 50 46 53 0D 0A") and image[:56] == image[64:120]
    version, count, _, _, end, index = struct.unpack_from("<4I2Q", image, 8)
    assert (version, end) == (2, len(image))
    sections, retired = [], []
    while index:
        number, commits, listed, gone = struct.unpack_from("<4I", image, index)
        assert commits == number & -number
        at = index + 16 + 32 * commits
        sections[:0] = map(list, struct.iter_unpack("<4sIQQ", image[at:at + 24 * listed]))
        retired += struct.unpack_from(f"<{gone}Q", image, at + 24 * listed)
        index = number and struct.unpack_from("<4Q", image, index + 16)[1]
    assert len(sections) == count
    for number in retired:
        sections[number][0] = None
    return sections


def columns_of(image, tag):
    [section] = [section for section in sections_of(image) if section[0] == tag]
    return columns_in(image, *section[1:])


def columns_in(image, columns, offset, size):
    for word in struct.unpack_from(f"<{columns}Q", image, offset + size - 8 * columns):
        count, width = divmod(word, 256)
        end = offset + -(-count * width // 64) * 8
        yield [int.from_bytes(image[bit // 8:bit // 8 + 9], "little") >> bit % 8 & (1 << width) - 1
               for i in range(count) for bit in [8 * offset + i * width]]
        offset = end


def layers_of(image):
    page = (TOP / "man" / "espfs.5").read_text().split(".Ss Columns of TREE")[1].split(".El")[0]
    names = re.findall(r"^\.It \d+ Ta (\w+)", page, re.MULTILINE)
    return [SimpleNamespace(**dict(zip(names, columns_in(image, *place), strict=True)))
            for tag, *place in sections_of(image) if tag == b"TREE"]


def file_table(image):
    [table] = layers_of(image)
    return table


def string(table, number):
    return bytes(table.string_byte[table.string_start[number]:table.string_start[number + 1]])


def mtime_ns(table, tick):
    marks = table.mark_word[tick // 64] & (2 << tick % 64) - 1
    time = table.run_time[table.mark_rank[tick // 64] + marks.bit_count() - 1]
    half, negative = divmod(table.time_seconds[time], 2)
    return (~half if negative else half) * 10**9 + table.time_nanoseconds[time]


def entries(table, directory, parent):
    listing = table.directory_listing[directory]
    for i, entry in enumerate(range(*table.directory_first[directory:directory + 2])):
        member = table.listing_member[listing] + i
        path = os.path.join(parent, string(table, table.member_name[member]))
        kind = table.member_kind[member]
        value = table.slot_value[table.listing_slot[listing] + i]
        yield path, entry, kind, value
        if stat.S_ISDIR(table.kind_mode[kind]):
            yield from entries(table, directory + value, path)


def holders(table, content):
    for slot in table.holder_slot[slice(*table.content_holder[content:content + 2])]:
        listing = max(i for i, first in enumerate(table.listing_slot) if first <= slot)
        for user in table.user_directory[slice(*table.listing_user[listing:listing + 2])]:
            yield table.directory_first[user] + slot - table.listing_slot[listing]


def test_a_reader_written_from_the_page(tmp_path, make_archive):
    source = tmp_path / "source"
    for snapshot in ("one", "two"):
        write_tree(source / snapshot, random_tree(3, max_size=100))
    (source / "old").touch()
    os.utime(source / "old", ns=(0, -1_500_000_000))
    os.link(source / "old", source / "older")
    table = file_table(make_archive(source).read_bytes())
    link_counts = dict(zip(table.link_entry, table.link_count))

    found = list(entries(table, 0, os.fsencode(source)))
    assert len(found) == 1 + len(list(source.rglob("*")))
    ticks = {first + i: clock // 2 + (0 if clock % 2 else i) for clock, first, end in zip(
        table.directory_clock, table.directory_first, table.directory_first[1:])
        for i in range(end - first)}
    for path, entry, kind, value in found:
        status = os.lstat(path)
        assert (table.kind_mode[kind], table.kind_uid[kind], table.kind_gid[kind]) == (
            status.st_mode, status.st_uid, status.st_gid)
        assert mtime_ns(table, ticks[entry]) == status.st_mtime_ns
        if stat.S_ISLNK(status.st_mode):
            assert string(table, value) == os.readlink(path)
        if stat.S_ISREG(status.st_mode):
            assert link_counts.get(entry, 1) == status.st_nlink
            assert entry in holders(table, value)


def paths_of_layers(image):
    layers = layers_of(image)
    records = [(layer, row) for layer in layers for row in range(len(layer.directory_entry))]
    listings = [(layer, row) for layer in layers for row in range(len(layer.listing_member))]
    names = [name for layer in layers for name in layer.member_name]
    strings = [string(layer, row) for layer in layers for row in range(len(layer.string_start) - 1)]
    paths, directory, first = {}, 0, 0
    for end, end_entry, record, origin, outer in zip(*columns_of(image, b"PIEC")):
        outer = ~(outer // 2) if outer % 2 else outer // 2
        for layer, row in records[record:record + end - directory]:
            own, child = (entry - origin + first if entry >= origin else entry + outer
                          for entry in (layer.directory_entry[row], layer.directory_first[row]))
            lister, listing = listings[layer.directory_listing[row]]
            for i in range(lister.listing_slot[listing + 1] - lister.listing_slot[listing]):
                name = strings[names[lister.listing_member[listing] + i]]
                paths[child + i] = os.path.join(paths.get(own, b""), name)
        directory, first = end, end_entry
    assert list(paths) == list(range(first))
    return sorted(paths.values())


def test_a_reader_of_layers_written_from_the_page(tmp_path, make_archive):
    archive = make_archive({f"{top}/{number}/file": "" for top in "bdf" for number in range(50)})
    for seed, place in enumerate(["c", "a/x", "d/7/new", "a/y", "z", "e"]):
        source = write_tree(tmp_path / str(seed), random_tree(seed % 2, 8, 100))
        espfs("add", archive, source, "--as", place)
        assert paths_of_layers(archive.read_bytes()) == sorted(
            espfs("ls", "-R0", archive).stdout.split(b"\0"))
