"""What the command and mount tests share. The fixtures are in conftest.py."""

from .mounts import Mount, is_mounted, wait_until
from .program import BUILD, ESPFS, TOP, create, espfs, espfs_fails, run
from .trees import (Symlink, assert_same_tree, naive_search, occurrences, random_text, random_tree,
                    read_files, write_tree)

__all__ = [
    "BUILD", "ESPFS", "TOP", "Mount", "Symlink", "assert_same_tree", "create", "espfs",
    "espfs_fails", "is_mounted", "naive_search", "occurrences", "random_text", "random_tree",
    "read_files", "run", "wait_until", "write_tree",
]
