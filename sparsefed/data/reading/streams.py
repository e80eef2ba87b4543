"""Opening a file through any compression and archives, which are told by their content."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, cast

from sparsefed import progress
from sparsefed.data import limits
from sparsefed.data.faults import FileError, Public, row_error
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import shown
from sparsefed.data.sets.locate import Source, unpacked_name
from sparsefed.errors import DataError

_HEAD_BYTES = 4096
_MAX_LAYERS = 4  # a compressed file in a compressed tar archive has three
_MAX_MEMBERS = 10_000
_BAR_FROM_BYTES = 16 * 2**20
# Content that has grown more than tables do is measured to its end before any more is parsed.
_USUAL_RATIO = 30
_MEASURED_FROM_BYTES = 8 * 2**20
_DECOMPRESSORS: tuple[tuple[bytes, Callable[..., Any]], ...] = (
    (rb"\x1f\x8b\x08", gzip.open),
    (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    (rb"\xfd7zXZ\x00", lzma.open),
)
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|readme|licen[cs]e)|\.(md|pdf|html)$", re.I)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


@dataclass
class Opened:
    """A file's content, unpacked as it is read, within the limit on unpacking."""

    name: str
    stream: IO[bytes]
    source: Source | None  # None once the member that it names has been found
    allowance: int  # the most bytes that the content may have
    file: IO[bytes]  # the outermost layer
    advance: Callable[[float], None] | None  # of the progress bar
    decompressors: list[IO[bytes]] = field(default_factory=list)
    packed: bool = False
    zipped: str | None = None  # "xlsx" or "npz", which are zip archives that are not entered
    measured: bool = False
    done: int = 0  # bytes of the file

    def head(self) -> bytes:
        head = self.stream.read(_HEAD_BYTES)
        self.stream.seek(0)
        return head

    def read(self, size: int) -> bytes:
        content = self.stream.read(size)
        position = self.stream.tell()
        self.check_size(position)
        if self.advance:
            self.advance(self.file.tell() - self.done)
        self.done = self.file.tell()
        if position > max(_USUAL_RATIO * self.done, _MEASURED_FROM_BYTES) and not self.measured:
            self.measured = True
            self.skip_to_end()
            self.stream.seek(position)
        return content

    def skip_to_end(self) -> None:
        while self.read(2**20):
            pass

    def seekable(self) -> IO[bytes]:
        """The content, in a form where jumping about is cheap."""
        if not self.packed:
            return self.stream
        content = io.BytesIO()
        content.writelines(iter(lambda: self.read(2**22), b""))
        content.seek(0)
        return content

    @contextmanager
    def blamed_as(self, form: str) -> Iterator[None]:
        """Report any error inside as a damaged file, since libraries raise many types."""
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:
            raise row_error(
                self.name, f" is a damaged {form} file ({shown(str(error), 80)}). Export it again."
            ) from None

    def check_size(self, size: int) -> None:
        if size > self.allowance:
            raise FileError(
                f"{self.name} unpacks to more than {limits.size_text(self.allowance)}. The limit "
                f"is {limits.MAX_UNPACK_RATIO} times a file's size, and at most "
                f"{limits.size_text(limits.MAX_UNPACKED_BYTES)}. If it is sound, unpack it first."
            )


@contextmanager
def open_source(source: Source, kind: Kind) -> Iterator[Opened]:
    """Yield the content. Damage that shows while it is read becomes a ``DataError``."""
    name = str(source.path)
    try:
        with ExitStack() as stack:
            opened = _open_file(source, stack)
            for _ in range(_MAX_LAYERS + 1):
                if not _unpack_layer(opened, kind, stack):
                    break
                opened.packed = True
            else:
                raise FileError(f"{name} has more than {_MAX_LAYERS} layers of packing. Unpack it.")
            yield opened
            for decompressor in reversed(opened.decompressors):
                opened.stream, opened.measured = decompressor, True
                opened.skip_to_end()  # where the checksum is
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise FileError(f"Cannot read {name}: {error.strerror}.") from None
        raise row_error(
            name, f" is damaged or cut short ({shown(str(error), 80)}). Copy or download it again."
        ) from None


def _open_file(source: Source, stack: ExitStack) -> Opened:
    file: IO[bytes] = stack.enter_context(source.path.open("rb"))
    if not source.path.is_file():
        file = _spool(file, str(source.path), stack)
    size = file.seek(0, 2)
    file.seek(0)
    if size > limits.MAX_FILE_BYTES:
        raise FileError(
            f"{source.path} has {limits.size_text(size)}, past the limit of "
            f"{limits.size_text(limits.MAX_FILE_BYTES)}. Keep only the columns that are needed."
        )
    bar = progress.bar(f"Reading {source.path.name}", size)
    advance = stack.enter_context(bar) if size >= _BAR_FROM_BYTES else None
    allowance = max(size * limits.MAX_UNPACK_RATIO, limits.UNPACK_ALLOWANCE_BYTES)
    allowance = min(allowance, limits.MAX_UNPACKED_BYTES)
    return Opened(Public(source.path), file, source, allowance, file, advance)


def _spool(pipe: IO[bytes], name: str, stack: ExitStack) -> IO[bytes]:
    """A copy of a pipe's content, since telling its form means reading its start twice."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    room = min(limits.MAX_FILE_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 2)
    while content := pipe.read(2**20):
        if not copy.tell() and not content.strip(b"\0"):
            raise FileError(f"{name} holds only zero bytes. Give a table.")
        copy.write(content)
        if copy.tell() > room:
            raise FileError(f"{name} gives more than {limits.size_text(room)}, the limit.")
    return copy


def _unpack_layer(opened: Opened, kind: Kind, stack: ExitStack) -> bool:
    """Go one layer in, if there is one."""
    head = opened.head()
    for magic, decompressor in _DECOMPRESSORS:
        if re.match(magic, head):
            opened.stream = stack.enter_context(decompressor(opened.stream))
            opened.decompressors.append(opened.stream)
            return True
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _enter_zip(opened, kind, stack)
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    _enter_tar(opened, kind, stack)
    return True


def _enter_zip(opened: Opened, kind: Kind, stack: ExitStack) -> bool:
    archive = stack.enter_context(zipfile.ZipFile(opened.stream))
    members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
    if "xl/workbook.xml" in members or {"format.npy", "shape.npy"} <= set(members):
        opened.zipped = "xlsx" if "xl/workbook.xml" in members else "npz"
        opened.check_size(sum(info.file_size for info in members.values()))
        opened.stream.seek(0)
        return False
    if "mimetype" in members and "content.xml" in members:
        raise FileError(f"{opened.name} is an OpenDocument file. Save it as xlsx or CSV.")
    if members and all(name.endswith(".npy") for name in members):
        raise FileError(
            f"{opened.name} holds NumPy arrays. Save a table as CSV, or a matrix with "
            "scipy.sparse.save_npz."
        )
    name = choose_member(list(members), opened, kind, "file")
    opened.check_size(members[name].file_size)
    try:
        opened.stream = stack.enter_context(archive.open(name))
    except RuntimeError:
        raise FileError(
            f"{opened.name} needs a password or an unusual kind of compression. Unpack it first."
        ) from None
    opened.name, opened.source = Public(f"{opened.name}/{shown(name, 200)}"), None
    return True


def _enter_tar(opened: Opened, kind: Kind, stack: ExitStack) -> None:
    archive = stack.enter_context(tarfile.open(fileobj=opened.stream, mode="r:"))  # noqa: SIM115
    members = {}
    for count, info in enumerate(archive):
        opened.check_size(info.offset_data + info.size)
        if count > _MAX_MEMBERS:
            raise FileError(f"{opened.name} holds more than {_MAX_MEMBERS:,} files. Unpack it.")
        if info.isfile():
            members[info.name] = info
            if opened.source and _is_wanted(info.name, opened.source.members):
                break  # listing the rest would unpack the whole archive twice
    name = choose_member(list(members), opened, kind, "file")
    opened.stream = cast(IO[bytes], archive.extractfile(members[name]))
    opened.name, opened.source = Public(f"{opened.name}/{shown(name, 200)}"), None


def _is_wanted(name: str, wanted: Sequence[str]) -> bool:
    forms = (f"/{name}", f"/{unpacked_name(name)}")
    return any(form.endswith(f"/{one}") for one in wanted for form in forms)


def choose_member(names: Sequence[str], opened: Opened, kind: Kind, noun: str) -> str:
    """The file, sheet or matrix that was named, or the only one, or the only one that fits."""
    source = opened.source
    found = [name for name in names if source and _is_wanted(name, source.members)]
    listing = ", ".join(shown(name) for name in names[:12]) or "nothing"
    if source and source.member_required and not found:
        raise DataError(f"{opened.name} has no {noun} {source.members[0]}. It holds: {listing}.")
    found = found or [name for name in names if not _NOT_DATA.search(name)]
    if len(found) > 1:
        stems = {name: name.rpartition("/")[2].lower() for name in found}
        fitting = [n for n in found if any(word in stems[n] for word in kind.file_words)]
        found = fitting or found
    if not found:
        raise DataError(f"{opened.name} has no {noun} with {kind.noun}. It holds: {listing}.")
    if len(found) > 1:
        raise DataError(
            f"{opened.name} holds {listing}, and which has the {kind.noun} is unclear. "
            f"Name the {noun} after a slash, like {opened.name}/{shown(found[0], 200)}."
        )
    return found[0]
