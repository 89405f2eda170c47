"""The corpus `home`: a seeded home directory of about 400 MB, and what happens to it each day."""

import os
import random
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

from .lab import Lab

MB = 1_000_000
BLOCK = 4096
EPOCH = 1_700_000_000


class Home:
    """Sizes are a tenth in a quick run. The sources and the words are those of `linux`."""

    def __init__(self, lab: Lab, root: Path) -> None:
        self.root = root
        self._scale = 0.1 if lab.quick else 1.0
        self._random = random.Random("home")
        self._day = 0
        self._sources = self._copy_sources(lab.tree("linux"))
        sample = b" ".join(path.read_bytes()[:4000] for path in self._sources[::10])
        self._words = [word.decode() for word in sample.split() if word.isalpha()]

        for name in ("Pictures", "Documents", "Videos", "Mail", "logs", "vm"):
            (root / name).mkdir()
        for number in range(self._scaled(60)):
            self._add_photo(number)
        for number in range(self._scaled(200)):
            self._write_document(number)
        (root / "Videos/holiday.mp4").write_bytes(self._random.randbytes(self._scaled(40 * MB)))
        self._make_disk_image()
        self._make_database()
        self._append_log(self._scaled(200_000))
        self._append_mail(self._scaled(3000))

    def pass_a_day(self) -> None:
        self._day += 1
        for path in self._random.sample(self._sources, self._scaled(20)):
            lines = path.read_bytes().splitlines(keepends=True)
            lines.insert(self._random.randint(0, len(lines)), f"/* {self._text(12)} */\n".encode())
            path.write_bytes(b"".join(lines))
        if self._day % round(1 / self._scale) == 0:
            self._add_photo(1000 + self._day)
        for _ in range(2):
            self._write_document(self._random.randrange(self._scaled(220)))
        if self._day % 5 == 0:
            self._insert_in_video()
        self._overwrite_blocks(30)
        self._update_rows(200)
        self._append_log(self._scaled(3000))
        self._append_mail(self._scaled(40))

    def _scaled(self, count: int) -> int:
        return round(count * self._scale)

    def _text(self, words: int) -> str:
        """Runs of a few words that follow each other in the sources."""
        starts = self._random.choices(range(len(self._words)), k=words // 4)
        return " ".join(" ".join(self._words[start:start + 4]) for start in starts)

    def _copy_sources(self, linux: Path) -> list[Path]:
        """A large tree, and a second checkout of a part of it."""
        files = sorted(path for path in linux.rglob("*.[ch]") if not path.is_symlink())
        copies, size = [], 0
        for path in reversed(files):
            for tree in ("project", "fork")[:2 if size < self._scaled(20 * MB) else 1]:
                copies.append(self.root / "src" / tree / path.relative_to(linux))
                copies[-1].parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copies[-1])
                size += path.stat().st_size
            if size > self._scaled(90 * MB):
                break
        return copies

    def _add_photo(self, number: int) -> None:
        (self.root / f"Pictures/IMG_{number:04}.jpg").write_bytes(self._random.randbytes(2 * MB))

    def _write_document(self, number: int) -> None:
        with zipfile.ZipFile(self.root / f"Documents/report-{number}.docx", "w") as document:
            body = "".join(f"<w:p><w:t>{self._text(60)}</w:t></w:p>" for _ in range(200))
            document.writestr(zipfile.ZipInfo("word/document.xml"), body, zipfile.ZIP_DEFLATED)
            document.writestr(zipfile.ZipInfo("word/media/1.png"), self._random.randbytes(50_000))

    def _insert_in_video(self) -> None:
        path = self.root / "Videos/holiday.mp4"
        video = path.read_bytes()
        place = self._random.randrange(len(video))
        path.write_bytes(video[:place] + self._random.randbytes(101) + video[place:])

    def _block(self) -> bytes:
        if self._random.randrange(2):
            return self._random.randbytes(BLOCK)
        return self._text(BLOCK // 4).encode()[:BLOCK].ljust(BLOCK, b"\0")

    def _make_disk_image(self) -> None:
        """Stretches of free space, of sources and of noise."""
        with open(self.root / "vm/disk.img", "wb") as image:
            while image.tell() < self._scaled(64 * MB):
                kind = self._random.randrange(3)
                if kind == 2:
                    for path in self._random.sample(self._sources, 16):
                        image.write(path.read_bytes())
                        image.write(bytes(-image.tell() % BLOCK))
                else:
                    image.write(self._random.randbytes(64 * BLOCK) if kind else bytes(64 * BLOCK))

    def _overwrite_blocks(self, count: int) -> None:
        with open(self.root / "vm/disk.img", "r+b") as image:
            blocks = os.fstat(image.fileno()).st_size // BLOCK
            for block in self._random.sample(range(blocks), count):
                image.seek(block * BLOCK)
                image.write(self._block())

    def _make_database(self) -> None:
        with closing(sqlite3.connect(self.root / "notes.sqlite")) as database, database:
            database.execute("CREATE TABLE notes(id INTEGER PRIMARY KEY, time INTEGER, body TEXT)")
            database.executemany("INSERT INTO notes VALUES(?, ?, ?)", (
                (row, EPOCH + 60 * row, self._text(40)) for row in range(self._scaled(100_000))))

    def _update_rows(self, count: int) -> None:
        rows = self._random.sample(range(self._scaled(100_000)), count)
        with closing(sqlite3.connect(self.root / "notes.sqlite")) as database, database:
            database.executemany("UPDATE notes SET time = ?, body = ? WHERE id = ?", (
                (EPOCH + 86400 * (100 + self._day), self._text(40), row) for row in rows))

    def _append_log(self, lines: int) -> None:
        with open(self.root / "logs/app.log", "a") as log:
            for line in range(lines):
                level = self._random.choice(["INFO"] * 8 + ["WARN", "ERROR"])
                print(f"{EPOCH + 86400 * self._day + line / 3:.3f} {level} "
                      f"worker[{self._random.randrange(16)}] "
                      f"request={self._random.getrandbits(32):x} "
                      f"took={self._random.randrange(900)}ms {self._text(4)}", file=log)

    def _append_mail(self, messages: int) -> None:
        with open(self.root / "Mail/inbox", "a") as mailbox:
            for _ in range(messages):
                sender = f"{self._random.choice(self._words[:200])}@example.org"
                body = "\n".join(self._text(12) for _ in range(self._random.randint(5, 100)))
                print(f"From {sender}\nFrom: {sender}\nTo: me@example.org\n"
                      f"Message-ID: <{self._random.getrandbits(96):x}@example.org>\n"
                      f"Subject: {self._text(8)}\n\n{body}\n", file=mailbox)
