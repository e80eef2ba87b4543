"""The social party's one matching key, which serves all shops and terms.

It lies with the series' records, and the index holds only its name. While it is being renewed, its
file has the old key and then the new one, so that whichever generation is the newest finds its own.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from sparsefed.crypto.curve import group
from sparsefed.files import atomic_write

KEY_FILE = "matching.key"
NAME_DIGITS = 32


@dataclass(frozen=True)
class MatchingKey:
    """The secret scalar b of the tags b·H(id)."""

    scalar: int = field(default_factory=group.random_scalar, repr=False)

    @cached_property
    def name(self) -> str:
        """A public name for the key: a hash of b·G."""
        point = group.written(group.base_times([self.scalar])).tobytes()
        return hashlib.sha256(b"sparsefed matching key\0" + point).hexdigest()[:NAME_DIGITS]


def read_keys(path: Path) -> list[MatchingKey]:
    """The keys in the file. There are none if it is lost or garbled, and a new key mends that."""
    try:
        scalars = [int(line, 16) for line in path.read_bytes().split()]
    except (FileNotFoundError, ValueError):
        return []
    return [MatchingKey(scalar) for scalar in scalars if 0 < scalar < group.ORDER]


def write_keys(path: Path, keys: list[MatchingKey]) -> None:
    """Make these the keys in the file, which its owner alone can read."""
    if keys == read_keys(path):
        return
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with atomic_write(path, 0o600) as file:
        file.write("".join(f"{key.scalar:064x}\n" for key in keys).encode())
