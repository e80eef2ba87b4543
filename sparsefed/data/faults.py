"""Errors and warnings about data, and their form for a service's log.

A command shows the row that it refuses. A service's log is read by more people and kept for
longer, so it gives only the file and the line. Whatever is not marked as harmless is hidden.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sparsefed.errors import ConfigError, DataError

_HIDDEN = "[hidden]"
_SEE_CHECK = "`sparsefed check` shows the row and the reason, which a log may not hold."


class Public(str):
    """An argument of a warning that is no content of the data: a file's name, a key or a count."""


class FileError(DataError):
    """A fault of a whole file. Its message quotes no content, so a log may hold all of it."""


class EmptyFileError(FileError):
    """The file has not even a header."""

    @classmethod
    def of(cls, name: str, noun: str) -> "EmptyFileError":
        return cls(f"{name} is empty: it has no {noun}. Export it again.")


class RowError(DataError):
    """A fault whose message may quote the data. A log may hold only its ``place``."""

    def __init__(self, message: str, place: str = "The data") -> None:
        super().__init__(message)
        self.place = place


def row_error(place: str, rest: str) -> RowError:
    """The error whose message is the place, such as ``a.csv, line 7``, and then the ``rest``."""
    return RowError(place + rest, place)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Give each ``DataError`` that has no place of its own the file ``name`` as its place."""
    try:
        yield
    except (FileError, RowError):
        raise
    except DataError as error:
        raise RowError(str(error), name) from None


def for_log(error: BaseException) -> str:
    """The message of an error that arose in reading data, without any cell, id or row."""
    if isinstance(error, FileError | ConfigError):
        return str(error)
    if isinstance(error, RowError):
        return f"{error.place} was refused. {_SEE_CHECK}"
    return f"The data could not be read ({type(error).__name__}). {_SEE_CHECK}"


@contextmanager
def cells_hidden() -> Iterator[None]:
    """Keep the data's content out of this package's warnings, and out of any ``DataError``.

    For warnings it holds in every thread, since a library may pull rows from a thread of its own.
    """
    with _REDACTOR.active():
        try:
            yield
        except FileError:
            raise
        except DataError as error:
            raise FileError(for_log(error)) from None


class _Redactor:
    """Makes log records while any caller hides cells. Of our own, it blanks the arguments."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._make_record = logging.getLogRecordFactory()

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._make_record = logging.getLogRecordFactory()
                logging.setLogRecordFactory(self)
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    logging.setLogRecordFactory(self._make_record)

    def __call__(self, *args: Any, **kwargs: Any) -> logging.LogRecord:
        record = self._make_record(*args, **kwargs)
        if str(record.name).startswith(f"{__package__}.") and record.args:
            record.args = tuple(map(_harmless, record.args))
            # Only %s can print a hidden argument, and the others' numbers are cells too.
            record.msg = record.msg.replace("%g", "%s").replace("%r", "%s")
        return record


def _harmless(argument: object) -> object:
    """The argument if a log may hold it. Integers are counts and lines, since ids are text."""
    if isinstance(argument, Exception):
        return for_log(argument)
    is_count = hasattr(argument, "__index__")
    return argument if is_count or isinstance(argument, Public | Path) else _HIDDEN


_REDACTOR = _Redactor()
