"""Child processes: starting one, talking to it, and ending it.

A child is a new interpreter that inherits no memory and no file but its sockets. It has a process
group of its own, so Ctrl-C reaches its parent alone, and it ends when its parent does.
``multiprocessing`` would run the caller's script again, and can leave processes behind.

Objects travel as pickles over a private socket pair, both ends of which belong to one party.
Every child imports this module, so it imports nothing slow.
"""

import gc
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any, NoReturn, TypeVar

from sparsefed.compute import allocator
from sparsefed.errors import SparsefedError

T = TypeVar("T")

GRACE_SECONDS = 3.0  # for a child to unwind, which a long call into a library can hold up
PARENT_CHECK_SECONDS = 0.2
SOCKET_BUFFER_BYTES = 4 << 20
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", **allocator.ENVIRONMENT}
# Its default action kills, however busy the child is, but unlike SIGKILL it can be ignored.
_DISMISSAL = signal.SIGUSR1

_is_child = False


class _PlainUnpickler(pickle.Unpickler):
    """Reads text, numbers and containers, and runs no code."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError("only plain values are taken")


class Link:
    """Whole objects over one end of a socket pair. Iterating gives those that arrive."""

    def __init__(self, end: socket.socket, plain: bool = False) -> None:
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER_BYTES)
        self._stream = end.makefile("rwb")
        end.close()  # the stream keeps the descriptor open
        self._unpickler = _PlainUnpickler if plain else pickle.Unpickler
        self._sending = threading.RLock()

    def send(self, message: object) -> None:
        """Send from any thread. If the other end has gone, that shows when receiving."""
        with self._sending, suppress(OSError):
            if not self._stream.closed:
                pickle.dump(message, self._stream, pickle.HIGHEST_PROTOCOL)
                self._stream.flush()

    def __iter__(self) -> "Link":
        return self

    def __next__(self) -> Any:
        try:
            return self._unpickler(self._stream).load()
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise StopIteration from None

    def close(self) -> None:
        with self._sending, suppress(OSError):
            self._stream.close()


def import_path() -> str:
    """The PYTHONPATH with which a child process imports what this one does."""
    return os.pathsep.join(os.path.abspath(entry) for entry in sys.path)


class Child:
    """A process that runs ``main(link, *sockets)``, named as ``"module:function"``.

    The sockets become the child's alone. ``output`` takes all that it prints; by default its
    errors go where ours do. From a ``plain`` child, only plain values are taken.
    """

    def __init__(
        self,
        main: str,
        *sockets: socket.socket,
        environment: Mapping[str, str] = {},
        output: IO[bytes] | int | None = None,
        plain: bool = False,
    ) -> None:
        ours, theirs = socket.socketpair()
        self.link, self._stopped = Link(ours, plain), False
        descriptors = [each.fileno() for each in (theirs, *sockets)]
        start = f"from {__name__} import _run; _run({main!r}, {os.getpid()}, {descriptors})"
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", start],
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                stdout=output or subprocess.DEVNULL,
                stderr=output,
                start_new_session=True,
                env={**os.environ, **_ENVIRONMENT, "PYTHONPATH": import_path(), **environment},
            )
        finally:
            for each in (theirs, *sockets):
                each.close()

    def reports(self) -> Iterator[tuple[str, Any]]:
        """The kind and content of what the child sends, until it ends. Its log joins ours."""
        for kind, content in self.link:
            if kind == "log":
                self.log(*content)
            else:
                yield kind, content

    def log(self, name: str, level: int, text: str) -> None:
        logging.getLogger(name).log(level, "%s", text)

    def wait(self, seconds: float) -> int | None:
        """The exit status, or None if the child is still running after so long."""
        with suppress(subprocess.TimeoutExpired):
            return self.process.wait(seconds)
        return None

    def send_signal(self, number: int) -> None:
        """Signal the child, and the programs that it started in its group."""
        if not self._stopped:  # its number may be another's by then
            with suppress(OSError):
                os.killpg(self.process.pid, number)

    def dismiss(self, seconds: float) -> int | None:
        """Give the child so long to end, then kill it, but never while it is ``uninterrupted``.

        Returns its exit status, or None if it was killed.
        """
        while (status := self.wait(seconds)) is None:
            self.process.send_signal(_DISMISSAL)
            self.process.send_signal(signal.SIGCONT)
        return None if status == -_DISMISSAL else status

    def stop(self, seconds: float = 0) -> None:
        """Give the child so long to end, then kill it. Its own children follow it."""
        try:
            self.wait(seconds)
        finally:
            self.send_signal(signal.SIGKILL)
            self._stopped = True
            self.process.wait()

    def close(self) -> None:
        self.stop()
        self.link.close()


class WorkerStoppedError(SparsefedError):
    """A worker ended before it had answered."""


class Worker(Child):
    """A child that runs the functions that it is sent, one at a time."""

    def __init__(self, *sockets: socket.socket, **options: Any) -> None:
        super().__init__(f"{__name__}:_answer_calls", *sockets, **options)
        self._turn = threading.Lock()

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return or raise what ``function(*sockets, *arguments)`` does in the worker."""
        with self._turn:
            self.link.send((function, arguments))
            for kind, outcome in self.reports():
                if kind == "error":
                    raise outcome
                return outcome
        raise WorkerStoppedError(
            "A worker process stopped. If memory ran out, set compute.memory_limit."
        )


# What follows runs in the child.


def _run(main: str, parent: int, descriptors: list[int]) -> NoReturn:
    global _is_child
    _is_child = True
    signal.signal(_DISMISSAL, signal.SIG_DFL)
    gc.set_threshold(100_000)  # imports make many lasting objects
    sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors]
    for each in sockets:
        each.set_inheritable(False)
    link, logger = Link(sockets[0]), logging.getLogger("sparsefed")
    logger.addHandler(_LogToParent(link))
    logger.setLevel(logging.INFO)
    module, _, function = main.partition(":")
    with suppress(KeyboardInterrupt, StopIteration):  # the parent asks, or has gone
        signal.signal(signal.SIGTERM, _interrupt)
        threading.Thread(target=_end_after, args=(parent,), daemon=True).start()
        getattr(import_module(module), function)(link, *sockets[1:])
        ignore_sigterm()
    os._exit(0)


class _LogToParent(logging.Handler):
    """Sends a child's log records to its parent, which logs them as its own."""

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link = link

    def emit(self, record: logging.LogRecord) -> None:
        self._link.send(("log", (record.name, record.levelno, record.getMessage())))


def _interrupt(*_: object) -> NoReturn:
    ignore_sigterm()
    raise KeyboardInterrupt


def ignore_sigterm() -> None:
    """Let a child's last steps run undisturbed. Until now, SIGTERM raised KeyboardInterrupt."""
    signal.signal(signal.SIGTERM, lambda *_: None)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Keep this child from being dismissed during the block. Call it in the main thread.

    ``serve`` dismisses a session whose peer has left. A peer that could stop the work in that way
    could also time it. SIGTERM still interrupts. Outside a child this does nothing.
    """
    previous = signal.signal(_DISMISSAL, signal.SIG_IGN) if _is_child else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(_DISMISSAL, previous)


def _end_after(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(PARENT_CHECK_SECONDS)
    os.killpg(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os.killpg(os.getpid(), signal.SIGKILL)


def _answer_calls(link: Link, *sockets: socket.socket) -> None:
    for function, arguments in link:
        try:
            link.send(("result", function(*sockets, *arguments)))
        except Exception as error:
            link.send(("error", error))
        del arguments  # they may be large, and the next call far off
    os.killpg(os.getpid(), signal.SIGKILL)  # the parent has gone
