"""Large read-only arrays that a party's workers share without copying them."""

import math
import mmap
import os
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefed.compute import memory

# What this process has opened or derived from each store, until that store is closed.
_attached: dict[str, dict[Any, Any]] = {}
OnClose = Callable[[str], None]  # given a store's token, makes its readers let go of it


def detach(token: str) -> None:
    _attached.pop(token, None)


@dataclass(frozen=True)
class Shared:
    """What a task gets in place of a store's content."""

    token: str
    path: str
    shape: tuple[int, ...]
    dtype: str
    on_disk: bool
    origin: tuple[int, int] = (0, 0)  # the first row and column, where this is a part of a store

    @property
    def cache(self) -> dict[Any, Any]:
        """A place for objects made from the content. It lasts as long as the store."""
        return _attached.setdefault(self.token, {})

    def array(self) -> np.ndarray:
        """The whole content, mapped into memory."""
        if "array" not in self.cache:
            with open(self.path, "rb") as file:
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            self.cache["array"] = np.ndarray(self.shape, self.dtype, mapped)
        return self.cache["array"]

    def row(self, index: int) -> np.ndarray:
        """One row. From a store on disk, only that row comes into memory."""
        if not self.on_disk:
            return self.array()[index]
        count = math.prod(self.shape[1:])
        offset = int(index) * count * np.dtype(self.dtype).itemsize
        return np.fromfile(self.path, self.dtype, count, offset=offset).reshape(self.shape[1:])


@dataclass(frozen=True, kw_only=True)
class Held(Shared):
    """A store's content as an array in memory, as a worker on another host holds it."""

    content: np.ndarray = field(repr=False)
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return held, (self.content, self.origin)  # what was derived stays where it was made

    def __sizeof__(self) -> int:
        return self.content.nbytes

    @property
    def cache(self) -> dict[Any, Any]:
        return self.derived

    def array(self) -> np.ndarray:
        return self.content

    def row(self, index: int) -> np.ndarray:
        return self.content[index - self.origin[0]]


def held(content: np.ndarray, origin: tuple[int, int] = (0, 0)) -> Held:
    content = content.view()
    content.flags.writeable = False  # as a local store is, so that a kernel is compiled only once
    return Held("", "", content.shape, content.dtype.str, False, origin, content=content)


class Store(AbstractContextManager["Store"]):
    """Rows appended to a file. On Linux it has no name, so not even a kill leaves it behind."""

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, on_disk: bool, on_close: OnClose = detach
    ) -> None:
        self._on_close = on_close
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._file: Any
        if sys.platform == "linux":
            self._file = _nameless_file(on_disk)
            path = f"/proc/{os.getpid()}/fd/{self._file.fileno()}"
        else:
            self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115
            path = self._file.name
        self._file.truncate(max(size, 1))  # an empty file cannot be mapped
        self._shared = Shared(secrets.token_hex(8), path, shape, np.dtype(dtype).str, on_disk)

    def append(self, rows: np.ndarray) -> None:
        content = np.ascontiguousarray(rows, self._shared.dtype).reshape(-1).view(np.uint8)
        self._file.write(content.data)
        if not self._shared.on_disk:
            memory.stored[self._shared.token] = self._file.tell()

    def publish(self, rows: range | None = None) -> Any:
        """Finish writing. Pass the result to tasks, where it arrives as a ``Shared``.

        Name the ``rows`` if the tasks read only these, with ``Shared.row``. A cluster then keeps
        them on one worker, and runs the tasks there.
        """
        self._file.flush()
        return self._shared

    def divide(self) -> list[Any]:
        """Finish writing. The result is for ``OnParts``: each part has some columns of all rows."""
        return [self.publish()]

    def close(self) -> None:
        self._on_close(self._shared.token)
        memory.stored.pop(self._shared.token, None)
        self._file.close()

    def __exit__(self, *_: object) -> None:
        self.close()


def _nameless_file(on_disk: bool) -> Any:
    return tempfile.TemporaryFile() if on_disk else open(os.memfd_create("store"), "r+b")
