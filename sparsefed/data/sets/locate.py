"""Finding the file that a config names, in whichever packed or unpacked form it is there."""

import difflib
import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sparsefed.config.data import DataConfig
from sparsefed.data.faults import FileError
from sparsefed.data.sets.catalog import PUBLIC_SETS, PublicFile
from sparsefed.data.sets.demo import DEMO_DIR
from sparsefed.errors import ConfigError

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2")
# Notes, and what exporters leave beside their files, such as Spark's _SUCCESS.
_BOOKKEEPING = re.compile(r"([._]|~\$).*|(readme|licen[cs]e)(\.\w+)?|.*\.(md|pdf|html)", re.I)


class MissingFileError(FileError):
    """The file is not there, which ``data stats`` allows for the other party's."""


@dataclass(frozen=True)
class Source:
    """A file, and the names that the wanted member or sheet inside it may have."""

    path: Path
    members: tuple[str, ...] = ()
    member_required: bool = False  # False where the names are only a hint


def data_folder(data: DataConfig) -> Path:
    """The folder that the names of files are relative to."""
    return Path(os.path.expanduser("." if data.dir == DEMO_DIR else data.dir))


def locate_key(data: DataConfig, key: str) -> list[Source]:
    """The files under ``data.<key>``."""
    name = getattr(data, key)
    if name is None:
        raise ConfigError(f"data.{key} is not set. Give the name of the {key} file.")
    return locate(data_folder(data) / os.path.expanduser(name), f"Check data.dir and data.{key}.")


def locate(path: Path, advice: str = "Check the path.") -> list[Source]:
    """The file itself, else a member (``set.zip/ratings.csv``), else a packed or unpacked copy,
    else the files of a folder or a pattern, in sorted order."""
    try:
        if source := next(_candidates(path), None):
            return [source]
        files = sorted({file for match in _matches(path) for file in _data_files(match)})
    except OSError as error:
        raise FileError(
            f"Cannot read {error.filename or path}: {error.strerror}. {advice}"
        ) from None
    if files:
        return [Source(file, (unpacked_name(file.name),)) for file in files]
    if path.is_dir():
        raise FileError(f"{path} is a folder without data files. {advice}")
    raise MissingFileError(f"There is no file {path.absolute()}. {advice}{_hint(path)}")


def _matches(path: Path) -> list[Path]:
    """What fits a pattern. A folder that exists is never one, whatever signs its name has."""
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    if root == path:
        return [path]
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    return [root / name for name in names if not any(map(_BOOKKEEPING.fullmatch, Path(name).parts))]


def _data_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    inside = (entry for entry in path.iterdir() if not _BOOKKEEPING.fullmatch(entry.name))
    return [file for entry in inside for file in _data_files(entry)]


def _candidates(path: Path) -> Iterator[Source]:
    if path.exists() and not path.is_dir():
        yield Source(path, (unpacked_name(path.name),))
    set_name, public = _public_file(path.name)
    names = tuple(dict.fromkeys((unpacked_name(path.name), *public.names)))
    for parent in path.parents:
        if parent.is_file():
            inner = path.relative_to(parent)
            members = tuple(inner.with_name(name).as_posix() for name in names)
            yield Source(parent, members, member_required=True)
    # Unpacking leaves a folder that the archive holds, or one that is named after the archive.
    unpacked = [PUBLIC_SETS[set_name].folder] if set_name else []
    folders = [
        path.parent / name for name in ("", *unpacked, *map(unpacked_name, public.downloads))
    ]
    for suffix in ("", *_PACKED_SUFFIXES):
        for copy in (folder / (name + suffix) for folder in folders for name in names):
            if copy.is_file():
                yield Source(copy, names)
    # Some browsers undo the gzip layer as they download.
    for download in (*public.downloads, *(name.removesuffix(".gz") for name in public.downloads)):
        if (path.parent / download).is_file():
            yield Source(path.parent / download, names, member_required=True)


def unpacked_name(name: str) -> str:
    for suffix in sorted(_PACKED_SUFFIXES, key=len, reverse=True):
        if name.lower().endswith(suffix) and len(name) > len(suffix):
            return name[: -len(suffix)]
    return name


def _public_file(name: str) -> tuple[str, PublicFile]:
    """The public set that has a file of this name, and that file. Both are empty if none has."""
    for set_name, public in PUBLIC_SETS.items():
        for file in public.files:
            if unpacked_name(name) in file.names:
                return set_name, file
    return "", PublicFile((), (), None)


def _hint(path: Path) -> str:
    if set_name := _public_file(path.name)[0]:
        return f" To download the public set, run: sparsefed data fetch {set_name}"
    try:
        near = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.7)
    except OSError:
        return ""
    return f" Did you mean {near[0]}?" if near else ""
