"""How a command ends and what it says on standard error."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from sparsefed.errors import InputError, SparsefedError

FAILED = 1
BAD_INPUT = 2
SIGNALLED = 128  # shells report an end by signal n as 128 + n


class Terminated(KeyboardInterrupt):
    """SIGTERM, which saves and cleans up just as Ctrl-C does."""


class _StandardError(logging.Handler):
    """Prints each record to whatever ``sys.stderr`` is now, since a progress bar swaps that."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Run a command with its log on standard error, and turn failures into exit codes."""
    try:
        with _logging_to_stderr(), _sigterm_as_interrupt():
            yield
            sys.stdout.flush()
    except InputError as error:
        _stop(BAD_INPUT, f"error: {error}", error)
    except SparsefedError as error:
        _stop(FAILED, f"error: {error}", error)
    except Terminated as error:
        _stop(SIGNALLED + signal.SIGTERM, "Stopped by SIGTERM.", error)
    except KeyboardInterrupt as error:
        _stop(SIGNALLED + signal.SIGINT, "Stopped by Ctrl-C.", error)
    except BrokenPipeError:
        _drop_unwritten_output()
        sys.exit(SIGNALLED + signal.SIGPIPE)
    except OSError as error:
        _drop_unwritten_output()
        place = f"{error.filename}: " if error.filename else ""
        _stop(FAILED, f"error: {place}{error.strerror or error}.", error)
    except MemoryError as error:
        _stop(FAILED, "error: out of memory. Lower compute.memory_limit or model.factors.", error)


def _stop(code: int, message: str, error: BaseException) -> NoReturn:
    _say(" ".join([message, *getattr(error, "__notes__", [])]))
    sys.exit(code)


def _say(line: str) -> None:
    try:
        print(line, file=sys.stderr, flush=True)
    except OSError:  # nobody reads the log any more, which is no reason to stop a training
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def _drop_unwritten_output() -> None:
    """Discard output that cannot be written, or Python would fail on it again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("sparsefed"), _StandardError()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    def terminate(*_: object) -> NoReturn:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
