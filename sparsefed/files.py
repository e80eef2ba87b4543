"""Writes that a crash leaves either old or new, locks, and scratch files that have no name."""

import fcntl
import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from sparsefed.errors import InputError

log = logging.getLogger(__name__)


@contextmanager
def atomic_write(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a file that replaces ``path``, durably, if the block ends without an error."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def remove_partial_writes(folder: Path) -> None:
    """Delete what a process that was killed inside ``atomic_write`` left in ``folder``."""
    for partial in folder.glob(".*.partial"):
        partial.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold a file or folder against other processes and threads, and ``wait`` or refuse if taken.

    The lock is the kernel's, so it ends with its process and never goes stale.
    """
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(
                f"Another sparsefed process is using {path}. Wait for it, or use another folder."
            ) from None
        except OSError:  # some network file systems cannot lock a folder
            log.warning("%s cannot be locked. Make sure that no other run uses it.", path)
        yield
    finally:
        os.close(descriptor)


def scratch_file(label: str) -> tuple[IO[bytes], str]:
    """An unbuffered file and its path in this process, for a library that takes only paths.

    On Linux it is in memory and in no folder. Elsewhere it goes when it is closed.
    """
    if sys.platform == "linux":
        descriptor = os.memfd_create(label)
        return open(descriptor, "r+b", buffering=0), f"/proc/self/fd/{descriptor}"
    file = tempfile.NamedTemporaryFile(buffering=0)  # noqa: SIM115
    return file, file.name
