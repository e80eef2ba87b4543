"""Writes that a crash leaves either old or new, locks, and scratch files that have no name."""

import errno
import fcntl
import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from sparsefed.errors import InputError

log = logging.getLogger(__name__)

LOCK_FILE = ".lock"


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


class FolderInUseError(InputError):
    """Another process or thread holds the folder's lock."""


@contextmanager
def locked(folder: Path, wait: bool = False, required: bool = False) -> Iterator[None]:
    """Hold a folder against other processes and threads, and ``wait`` or refuse if it is taken.

    The lock is the kernel's, so it ends with its process and never goes stale. It is on a file
    that is open for writing, because NFS locks nothing else. That file is there only meanwhile.
    Where the file system has no locks, this warns, or raises ``OSError`` if one is ``required``.
    """
    path = folder / LOCK_FILE
    while True:
        descriptor = _open_lock_file(path)
        if descriptor is None:
            if required:
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(folder))
            yield
            return
        try:
            _take_lock(descriptor, folder, wait, required)
            if not _is_file_at(path, descriptor):  # its last holder has removed it: start again
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return
        finally:
            os.close(descriptor)


def _open_lock_file(path: Path) -> int | None:
    """Open the lock's file. A folder that nobody holds and that we cannot change needs none."""
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EROFS):
            raise
    try:
        return os.open(path, os.O_RDONLY)  # another user's; a local disk still locks it
    except FileNotFoundError:
        if not os.access(path.parent, os.W_OK):
            return None
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # its holder has just removed it


def _take_lock(descriptor: int, folder: Path, wait: bool, required: bool) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise FolderInUseError(
            f"Another sparsefed process is using {folder}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        if required:
            raise
        log.warning(
            "%s cannot be locked (%s). Make sure that no other process uses it.",
            *(folder, error.strerror),
        )


def _is_file_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def scratch_file(label: str) -> tuple[IO[bytes], str]:
    """An unbuffered file and its path in this process, for a library that takes only paths.

    On Linux it is in memory and in no folder. Elsewhere it goes when it is closed.
    """
    if sys.platform == "linux":
        descriptor = os.memfd_create(label)
        return open(descriptor, "r+b", buffering=0), f"/proc/self/fd/{descriptor}"
    file = tempfile.NamedTemporaryFile(buffering=0)  # noqa: SIM115
    return file, file.name
