"""Writers of the formats, and of the odd corners of formats, for which there is no free tool."""

import struct
import zlib
from typing import Any

Files = dict[bytes, bytes]
DOS_TIME = 0x5821_6000  # 2024-01-01 12:00


def zip_of(files: Files, *, method: int = 0, flags: int = 0, extra: bytes = b"", gap: bytes = b"",
           comment: bytes = b"") -> bytes:
    """As Windows writes it. `method` is only claimed, and `gap` follows each member."""
    body = directory = b""
    for name, data in files.items():
        header = struct.pack("<HHHIIIIHH", 20, flags, method, DOS_TIME, zlib.crc32(data), len(data),
                             len(data), len(name), len(extra))
        directory += b"PK\1\2\x14\0" + header + struct.pack("<HHHII", 0, 0, 0, 0x20, len(body))
        directory += name + extra
        body += b"PK\3\4" + header + name + extra + data + gap
    return body + directory + b"PK\5\6" + struct.pack(
        "<HHHHIIH", 0, 0, len(files), len(files), len(directory), len(body), len(comment)) + comment


def rar4_of(files: Files, archive_flags: int = 0, file_flags: int = 0) -> bytes:
    def block(kind: int, flags: int, fields: bytes) -> bytes:
        header = struct.pack("<BHH", kind, flags, 7 + len(fields)) + fields
        return struct.pack("<H", zlib.crc32(header) & 0xffff) + header

    members = [block(0x74, 0x8000 | file_flags, struct.pack(
        "<IIBIIBBHI", len(data), len(data), 3, zlib.crc32(data), DOS_TIME, 20, 0x30, len(name),
        0o100644) + name) + data for name, data in files.items()]
    return b"".join([b"Rar!\x1a\7\0", block(0x73, archive_flags, bytes(6)), *members,
                     block(0x7b, 0x4000, b"")])


def rar5_of(files: Files, archive_flags: int = 0, records: bytes = b"") -> bytes:
    def numbers(*values: int) -> bytes:
        return b"".join(bytes([value]) if value < 128 else
                        bytes([value & 127 | 128]) + numbers(value >> 7) for value in values)

    def block(fields: bytes) -> bytes:
        header = numbers(len(fields)) + fields
        return struct.pack("<I", zlib.crc32(header)) + header

    start = numbers(2, 3, len(records)) if records else numbers(2, 2)
    members = [block(start + numbers(len(data), 4, len(data), 0o100644) +
                     struct.pack("<I", zlib.crc32(data)) + numbers(0, 1, len(name)) + name +
                     records) + data for name, data in files.items()]
    return b"".join([b"Rar!\x1a\7\1\0", block(numbers(1, 0, archive_flags)), *members,
                     block(numbers(5, 0, 0))])


def cab_of(files: Files, flags: int = 0) -> bytes:
    table = data = b""
    for name, content in files.items():
        table += struct.pack("<IIHHHH", len(content), len(data), 0, 0x5821, 0x6000, 0x20)
        table += name.replace(b"/", b"\\") + b"\0"
        data += content
    rest = struct.pack("<IHH", 44 + len(table), 1, 0) + table
    rest += struct.pack("<IHH", 0, len(data), len(data)) + data
    return b"MSCF" + struct.pack("<5I2B5H", 0, 36 + len(rest), 0, 44, 0, 3, 1, 1, len(files), flags,
                                 0, 0) + rest


def lha_of(files: Files) -> bytes:
    whole = b""
    for name, data in files.items():
        crc = 0
        for byte in data:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0xa001 if crc & 1 else 0)
        header = b"-lh0-" + struct.pack("<IIIBBB", len(data), len(data), DOS_TIME, 0x20, 0,
                                        len(name)) + name + struct.pack("<H", crc)
        whole += bytes([len(header), sum(header) & 255]) + header + data
    return whole + b"\0"


def ar_of(*members: tuple[bytes, bytes]) -> bytes:
    def header(*fields: Any) -> bytes:
        return b"%-16s%-12d%-6d%-6d%-8o%-10d`\n" % fields

    return b"!<arch>\n" + b"".join(header(name, 0, 0, 0, 0o100644, len(data)) + data +
                                   b"\n" * (len(data) % 2) for name, data in members)


def rpm_of(payload: bytes) -> bytes:
    header = b"\x8e\xad\xe8\1" + struct.pack(">III", 0, 1, 5) + bytes(16) + b"text\0"
    return b"\xed\xab\xee\xdb\3\0".ljust(96, b"\0") + header + bytes(3) + header + payload
