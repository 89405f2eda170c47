"""What the rows of one run share: corpora, archives and the peers' images, made on first use."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import ESPFS, run

from .corpus import Corpus
from .measure import Cost, cost, read_all

DEFAULT_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "espfs-bench"
TMPFS = "/dev/shm"
STAYS_WARM = 60  # seconds


class Lab:
    """The corpora and the peers' images stay in `cache`; what espfs makes goes to `scratch`."""

    def __init__(self, cache: Path, scratch: Path, quick: bool) -> None:
        self.cache = cache
        self.scratch = scratch
        self.quick = quick
        self.mount_point = scratch / "mnt"
        self._creations: dict[str, Cost] = {}
        self._corpora: dict[str, Corpus] = {}
        self._files: dict[str, dict[str, int]] = {}
        self._last_warmed = ("", 0.0)  # the corpus, and when
        (cache / "peers").mkdir(parents=True, exist_ok=True)
        os.environ["XDG_CACHE_HOME"] = str(scratch / "caches")  # of espfs and of its peers

    def samples(self, full: int) -> int:
        """How many patterns or rounds to use."""
        return max(3, full // 10) if self.quick else full

    @contextmanager
    def workspace(self) -> Iterator[Path]:
        """A directory for what no other row needs."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as directory:
            yield Path(directory)

    def tree(self, corpus: str) -> Path:
        if not (self.cache / corpus).is_dir():
            run(Path(__file__).with_name("fetch.sh"), *(["--quick"] if self.quick else []),
                self.cache, corpus, stderr=None)
        return self.cache / corpus

    def warm_tree(self, corpus: str) -> Path:
        tree = self.tree(corpus)
        last, when = self._last_warmed
        if corpus != last or time.monotonic() > when + STAYS_WARM:
            read_all(tree)
            self._last_warmed = corpus, time.monotonic()
        return tree

    def files(self, corpus: str) -> dict[str, int]:
        """The size of each regular file, by relative path, in the order of the paths."""
        if corpus not in self._files:
            listing = run("find", self.tree(corpus), "-type", "f", "-printf", r"%P\0%s\0").stdout
            fields = os.fsdecode(listing).split("\0")
            self._files[corpus] = dict(sorted(zip(fields[::2], map(int, fields[1::2]))))
        return self._files[corpus]

    def corpus(self, corpus: str) -> Corpus:
        if corpus not in self._corpora:
            self._corpora[corpus] = Corpus(self.tree(corpus))
        return self._corpora[corpus]

    def creation(self, corpus: str) -> Cost:
        """What `espfs create` took, the one time that it is run."""
        if corpus not in self._creations:
            archive = self.scratch / f"{corpus}.esp"
            self._creations[corpus] = cost(ESPFS, "create", archive, self.warm_tree(corpus))
        return self._creations[corpus]

    def archive(self, corpus: str) -> Path:
        self.creation(corpus)
        return self._warm(self.scratch / f"{corpus}.esp")

    def make_squashfs(self, corpus: str) -> Cost:
        image = self.cache / "peers" / f"{corpus}.sqfs"
        partial = image.with_suffix(".part")
        spent = cost("mksquashfs", self.warm_tree(corpus), partial,
                     "-comp", "zstd", "-noappend", "-no-progress")
        partial.rename(image)
        return spent

    def squashfs(self, corpus: str) -> Path:
        image = self.cache / "peers" / f"{corpus}.sqfs"
        if self._is_stale(image, corpus):
            self.make_squashfs(corpus)
        return self._warm(image)

    def csearch_index(self, corpus: str) -> Path:
        index = self.cache / "peers" / f"{corpus}.csearch"
        if self._is_stale(index, corpus):
            partial = index.with_suffix(".part")
            run("cindex", "-reset", self.tree(corpus), env={"CSEARCHINDEX": str(partial)})
            partial.rename(index)
        return self._warm(index)

    def _is_stale(self, made: Path, corpus: str) -> bool:
        return not made.exists() or made.stat().st_mtime < self.tree(corpus).stat().st_mtime

    @staticmethod
    def _warm(file: Path) -> Path:
        read_all(file)
        return file
