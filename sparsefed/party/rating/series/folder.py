"""Where a series lives among its runs' folders.

Its *home* is ``series/`` in the run that opened it. Runs that continue it work there, for as long
as that exists, and keep a copy without the secret keys. So the latest of them can take over.
"""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from sparsefed.errors import SparsefedError
from sparsefed.files import locked, remove_partial_writes
from sparsefed.party.rating.series import upgrade
from sparsefed.party.rating.series.store import SOCIAL, STORE, SeriesStore

FOLDER = "series"


def has_series(run: Path) -> bool:
    return _is_series(run / FOLDER)


def has_tallies(run: Path) -> bool:
    """Whether the run's series has been charged for, or may have been."""
    if not has_series(run):
        return False
    with _opened(run / FOLDER) as store:
        return bool(store["requests"] or store["pending"])


def create(run: Path, store: SeriesStore) -> None:
    (run / FOLDER).mkdir(0o700, parents=True, exist_ok=True)
    store.save_as(run / FOLDER / STORE)


def home_of(run: Path) -> Path:
    """The folder that has the latest state of ``run``'s series."""
    own = _facts(run / FOLDER)
    for home in filter(_is_series, (run / FOLDER / path for path in own["homes"] or ())):
        if (there := _facts(home))["id"] == own["id"] and there["requests"] >= own["requests"]:
            return home.resolve()
    return run / FOLDER


def reading(run: Path) -> "closing[SeriesStore]":
    """Open the run's series without waiting for it, and without changing any file."""
    return _opened(home_of(run))


@contextmanager
def holding(run: Path) -> Iterator[SeriesStore]:
    """Wait until the run's series is free, and hold it."""
    with holding_folder(home_of(run)) as store:
        if store["homes"]:  # a copy takes over
            store.set(homes=[])
        yield store


@contextmanager
def holding_folder(folder: Path) -> Iterator[SeriesStore]:
    """Hold one home or copy, and upgrade it if an older release wrote it."""
    with locked(folder, wait=True):
        remove_partial_writes(folder)
        if not (folder / STORE).exists():
            with closing(upgrade.old_store(folder)) as store:
                store.save_as(folder / STORE)
        for name in (upgrade.OLD_STATE, upgrade.OLD_KEYS):
            (folder / name).unlink(missing_ok=True)
        with SeriesStore.opened(folder / STORE) as store:
            yield store


@contextmanager
def continuing(source: Path, run: Path) -> Iterator[SeriesStore]:
    """Hold the series of the run ``source`` for the training in ``run``, and list that run."""
    if not os.access(home := home_of(source), os.W_OK):
        if not has_series(run):
            with _opened(home) as store:
                _copy(store, home, run, [])
        source = run
    with holding(source) as store:
        assert store.path is not None
        name = os.path.relpath(run.resolve(), store.path.parent.resolve())
        store.set(runs={name: time.time()} | (store["runs"] or {}))
        yield store
        leave_copy(store, run)


def leave_copy(store: SeriesStore, run: Path) -> None:
    """Bring the run's copy of the series up to date, unless the run is its home."""
    assert store.path is not None
    home, own = store.path.parent.resolve(), (run / FOLDER).resolve()
    if home != own:  # the first way home survives moving all runs, and the second moving this one
        _copy(store, home, run, [os.path.relpath(home, own), str(home)])


def listed_runs(run: Path) -> dict[Path, float]:
    """The runs that trained on this run's series and are still there, with when each began."""
    home = home_of(run)
    with _opened(home) as store:
        series, runs = store["id"], store["runs"] or {}
    found = {(home / name).resolve(): began for name, began in runs.items()}
    return {path: began for path, began in found.items() if _series_in(path) == series}


def all_runs(run: Path) -> list[Path]:
    """Every run of this run's series that can be found: also beside it, and beside its home."""
    first, series = home_of(run).resolve().parent, _series_in(run)
    near = {path.resolve() for known in (run.resolve(), first) for path in known.parent.iterdir()}
    return sorted(listed_runs(run).keys() | {path for path in near if _series_in(path) == series})


def _series_in(run: Path) -> str | None:
    with suppress(OSError, SparsefedError):
        if has_series(run):
            return str(_facts(run / FOLDER)["id"])
    return None


def _facts(folder: Path) -> dict[str, Any]:
    if not (folder / STORE).exists():
        return upgrade.old_facts(folder)
    with SeriesStore.opened(folder / STORE) as store:
        return {name: store[name] for name in ("id", "requests", "homes")}


def _is_series(folder: Path) -> bool:
    return (folder / STORE).is_file() or (folder / upgrade.OLD_STATE).is_file()


def _opened(folder: Path) -> "closing[SeriesStore]":
    is_old = not (folder / STORE).exists()
    return closing(upgrade.old_store(folder) if is_old else SeriesStore(folder / STORE))


def _copy(store: SeriesStore, home: Path, run: Path, homes: list[str]) -> None:
    """The store comes last, so that a copy that has one is whole."""
    own = run / FOLDER
    if (home / SOCIAL).is_dir():
        shutil.rmtree(own / SOCIAL, ignore_errors=True)
        shutil.copytree(home / SOCIAL, own / SOCIAL)
    with closing(store.copy_in_memory()) as copy:
        copy.end_term()
        runs = (copy["runs"] or {}).items()
        moved = {os.path.relpath((home / name).resolve(), own.resolve()): at for name, at in runs}
        copy.set(homes=homes, runs=moved)
        create(run, copy)
    (own / upgrade.OLD_STATE).unlink(missing_ok=True)
