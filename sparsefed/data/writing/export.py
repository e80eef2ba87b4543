"""Making a synthetic set, and writing it as CSV files with a config that trains on them."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import yaml
from pyarrow import csv
from scipy import sparse

from sparsefed import progress
from sparsefed.config.load import FORMAT
from sparsefed.config.schema import Config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.sets import demo, synth
from sparsefed.data.sets.demo import SyntheticSet
from sparsefed.errors import DataError
from sparsefed.files import atomic_write

FILES = ("ratings.csv", "links.csv", "users.txt", "config.yaml")
_ROWS_AT_ONCE = 1_000_000
_MOST_DEMO_RATINGS_A_USER = 70
# What a grown set keeps of the config that it came from.
_INHERITED = {"split", "model", "train", "limits"}


def check_folder_is_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. Name a folder for the synthetic set.")
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise DataError(f"{folder} already holds {taken[0]}. Name another folder, or empty it.")


def shaped_set(shape: str, users: int | None, seed: int) -> SyntheticSet:
    """A new set: ``demo`` has taste communities, and the others the paper's sizes."""
    if shape == "demo":
        users = users or demo.DEMO_USERS
        synth.check_entries(users * _MOST_DEMO_RATINGS_A_USER)
        return demo.community_set(users, demo.DEMO_SEED + seed)
    return SyntheticSet(
        synth.shaped_ratings(shape, users, seed), synth.shaped_links(shape, users, seed)
    )


def real_set(config: Config) -> SyntheticSet:
    """A config's data after cleaning and the filter, with its ids left behind."""
    ratings = load_ratings(config)
    triples, size = ratings.triples, (len(ratings.users), len(ratings.items))
    return SyntheticSet(
        sparse.csr_matrix((triples.value, (triples.user, triples.item)), shape=size),
        load_links(config).among(ratings.users.ids, self_links=True),
    )


def grown_set(base: SyntheticSet, times: int, seed: int) -> SyntheticSet:
    return SyntheticSet(
        synth.grow_ratings(base.ratings, times), synth.grow_links(base.links, times, seed)
    )


def write_set(made: SyntheticSet, folder: Path, label: str, like: Config | None = None) -> Path:
    """Write the files, and return the path of their config. It comes last, once all is there."""
    settings = like.model_dump(mode="json", include=_INHERITED, exclude_unset=True) if like else {}
    data = {"dir": str(folder.resolve())}
    unrated = np.flatnonzero(np.diff(made.ratings.indptr) == 0)
    weighted = bool((made.links.data != 1).any())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write_matrix(folder / "ratings.csv", made.ratings, ["user", "item", "rating"], "i")
        _write_matrix(
            folder / "links.csv", made.links, ["user", "friend"] + ["weight"] * weighted, "u"
        )
        if len(unrated):
            data["users"] = "users.txt"
            with atomic_write(folder / "users.txt") as file:
                file.write("".join(f"u{row}\n" for row in unrated).encode())
        config = yaml.safe_dump({"format": FORMAT, "data": data, **settings}, sort_keys=False)
        with atomic_write(folder / "config.yaml") as file:
            file.write(f"# Synthetic data: {label}.\n{config}".encode())
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}.") from None
    return folder / "config.yaml"


def _write_matrix(path: Path, matrix: Any, header: list[str], column_prefix: str) -> None:
    cells = matrix.tocoo()
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    starts = range(0, cells.nnz, _ROWS_AT_ONCE)
    with atomic_write(path) as file:
        file.write(",".join(header).encode() + b"\n")
        for start in progress.track(starts, f"Writing {path.name}", len(starts)):
            rows = slice(start, start + _ROWS_AT_ONCE)
            ids = [_ids("u", cells.row[rows]), _ids(column_prefix, cells.col[rows])]
            columns = [*ids, cells.data[rows]][: len(header)]
            csv.write_csv(pa.table(columns, names=header), file, options)


def _ids(prefix: str, rows: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(rows).cast(pa.string()), "")
