"""Named arrays in one versioned ``.npz`` file, with no pickle."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from sparsefed.errors import DataError
from sparsefed.files import atomic_write

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Facts = TypeVar("Facts", bound="DataclassInstance")

FORMAT = 4  # the newest that is read
_BROKEN = (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class _Versioned:
    format: int


def write_archive(
    path: Path, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], mode: int = 0o666
) -> None:
    """Store ``arrays``, and ``facts`` as UTF-8 JSON in the array of that name.

    The format is 1 unless ``facts`` names another, as they must where an older reader would err.
    """
    text = json.dumps({"format": 1, **facts}).encode()
    members: dict[str, Any] = {"facts": np.frombuffer(text, np.uint8), **arrays}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, mode) as file:
        np.savez(file, **members)


@contextmanager
def read_archive(
    path: Path, what: str, facts_type: type[Facts]
) -> Iterator[tuple[Facts, dict[str, np.ndarray]]]:
    """Yield the facts, as the dataclass ``facts_type``, and the arrays.

    What the block finds missing or wrong is a ``DataError``, as is a fact that has no default.
    """
    if not path.is_file():
        raise DataError(f"{path}: there is no {what} here. Check the folder's name.")
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        facts = json.loads(arrays.pop("facts").tobytes())
        if (version := _typed(_Versioned, facts).format) > FORMAT:
            raise DataError(
                f"{path}: this {what} has format {version}, and this version of sparsefed "
                f"reads up to {FORMAT}. Upgrade sparsefed."
            )
        yield _typed(facts_type, facts), arrays
    except DataError:
        raise
    except _BROKEN as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise DataError(
            f"{path}: this {what} cannot be read ({cause}). Restore it from a copy, or train again."
        ) from error


def _typed(facts_type: type[Facts], stored: Mapping[str, Any]) -> Facts:
    """The stored facts that the dataclass declares. A missing one raises ``KeyError``."""
    wanted = (
        part.name for part in fields(facts_type) if part.name in stored or part.default is MISSING
    )
    return facts_type(**{name: stored[name] for name in wanted})


def checked(
    arrays: Mapping[str, np.ndarray], name: str, shape: Sequence[int | None], kind: str = "f"
) -> np.ndarray:
    """The array ``name``, if it is finite and of this shape (None: any length) and dtype kind."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind != kind or not np.isfinite(array).all():
        raise ValueError(f"{name} has the wrong shape, type or values")
    return array
