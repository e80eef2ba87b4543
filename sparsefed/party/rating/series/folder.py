"""Finding, opening and copying a series among the folders of its runs.

A series' *home* is ``series/`` in the run that opened it. Each later run works in that home, and
keeps a *copy* in its own ``series/``, without the secret keys. The copy names the home. If the home
is deleted, the copy that is used next becomes the home.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from sparsefed.errors import SparsefedError
from sparsefed.files import LOCK_FILE, locked, remove_partial_writes
from sparsefed.party.rating.series import upgrade
from sparsefed.party.rating.series.store import SOCIAL, STORE, SeriesStore

FOLDER = "series"
_SCRATCH = "scratch"


class _Identity(NamedTuple):
    """Which series a home or a copy holds, how far it has got, and where it says its home is."""

    series: str
    requests: int
    homes: list[str]


# Finding a series


def has_series(run: Path) -> bool:
    """Whether the run holds a home or a copy."""
    return _is_series(run / FOLDER)


def has_tallies(run: Path) -> bool:
    """Whether the run's series has made a request, or begun one whose tallies can be fetched.

    Such a series may have been charged for, so deleting it would be a loss.
    """
    if not has_series(run):
        return False
    with reading_folder(run / FOLDER) as store:
        return bool(store.requests or store.pending)


def home_of(run: Path) -> Path:
    """The folder with the latest state of the run's series: the home if it exists, or its own."""
    own_folder = run / FOLDER
    own = _identity_of(own_folder)
    for path in own.homes:
        if _is_series(home := own_folder / path):
            there = _identity_of(home)
            # Another series may have taken the home's path, or a backup may have replaced it.
            if there.series == own.series and there.requests >= own.requests:
                return home.resolve()
    return own_folder


# Opening it


def create(run: Path, store: SeriesStore) -> None:
    """Write a store into the run's folder, readable by its owner alone."""
    (run / FOLDER).mkdir(0o700, parents=True, exist_ok=True)
    store.save_as(run / FOLDER / STORE)


def reading(run: Path) -> "closing[SeriesStore]":
    """Open the run's series in its home, for reading. This takes no lock."""
    return reading_folder(home_of(run))


def reading_folder(folder: Path) -> "closing[SeriesStore]":
    """Open one home or copy for reading. One in the oldest format is converted in memory."""
    if not (folder / STORE).exists():
        return closing(upgrade.old_store(folder))
    # After a kill in the middle of a commit, SQLite must undo that commit before it can read.
    may_need_undoing = (folder / f"{STORE}-journal").exists()
    return SeriesStore.opened(folder / STORE, read_only=not may_need_undoing)


@contextmanager
def holding(run: Path) -> Iterator[SeriesStore]:
    """Wait until no other process uses the run's series, and open it for changes."""
    with holding_folder(home_of(run)) as store:
        if store.homes:  # this is a copy whose home is gone, so it becomes the home
            store.homes = []
        yield store


@contextmanager
def holding_folder(folder: Path) -> Iterator[SeriesStore]:
    """Lock one home or copy and open it for changes, upgrading what an earlier version wrote."""
    with locked(folder, wait=True):
        remove_partial_writes(folder)
        if not (folder / STORE).exists():
            with closing(upgrade.old_store(folder)) as store:
                store.save_as(folder / STORE)
        for name in (upgrade.OLD_STATE, upgrade.OLD_KEYS):
            (folder / name).unlink(missing_ok=True)
        with SeriesStore.opened(folder / STORE) as store:
            store.upgrade()
            yield store


@contextmanager
def continuing(source: Path, run: Path) -> Iterator[SeriesStore]:
    """Hold the series of the run ``source`` for a training in ``run``.

    That lists ``run`` as the series' newest, and leaves it a copy at the end. If the home cannot be
    written, a new ``run`` starts a home of its own from it. One that began in that home fails.
    """
    is_new_run = not has_series(run)
    if not os.access(home := home_of(source), os.W_OK):
        if is_new_run:
            with reading_folder(home) as store:
                _copy(store, home, run, homes=[])
        source = run
    with holding(source) as store:
        path = _path_from(_folder_of(store), run)
        with store.transaction():
            if is_new_run and path in (runs := store.runs):
                # A deleted run had this folder. It stays listed, for ``deleted_legacy_runs``.
                deleted = runs.pop(path)
                store.runs = runs | {f"deleted/{deleted.number}/{run.resolve().name}": deleted}
            store.list_run(path)
        yield store
        leave_copy(store, run)


def leave_copy(store: SeriesStore, run: Path) -> None:
    """Bring the run's copy of the series up to date, unless the run is its home."""
    home, own = _folder_of(store), (run / FOLDER).resolve()
    if home != own:
        # The relative path survives moving all runs together, and the absolute one moving this run.
        _copy(store, home, run, homes=[_path_from(own, home), str(home)])


def check_writable(run: Path) -> None:
    """Raise ``SparsefedError`` if the series could not store a request now."""
    home = home_of(run)
    if (home / STORE).exists():
        with reading_folder(home) as store:
            store.check_writable()


@contextmanager
def scratch_folder(run: Path) -> Iterator[Path]:
    """An empty folder for files with users' ids, for one process at a time.

    It is in the series' home, so that its next user deletes whatever a kill has left there.
    """
    parent = home_of(run) / _SCRATCH
    parent.mkdir(0o700, exist_ok=True)
    with locked(parent, wait=True):
        shutil.rmtree(folder := parent / "files", ignore_errors=True)
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder)


# Its runs, and their models in MLflow


def listed_runs(run: Path) -> list[Path]:
    """The runs that trained on this run's series and are still there, newest first."""
    return list(newest_runs(run))


def newest_runs(run: Path) -> Iterator[Path]:
    """``listed_runs`` one at a time, for a caller that stops early. Each opens a store."""
    home = home_of(run)
    with reading_folder(home) as store:
        series, runs = store.id, store.runs
    newest_first = sorted(runs, key=lambda path: runs[path].number, reverse=True)
    folders = ((home / path).resolve() for path in newest_first)
    return (folder for folder in folders if _series_in(folder) == series)


def all_runs(run: Path) -> list[Path]:
    """The listed runs, and any other run of the series beside this one or beside the home's."""
    series, first_run = _series_in(run), home_of(run).resolve().parent
    parents = {run.resolve().parent, first_run.parent}
    beside = {path.resolve() for parent in parents for path in parent.iterdir()}
    return sorted({*listed_runs(run), *(path for path in beside if _series_in(path) == series)})


def count_when_joined(run: Path) -> float:
    """The value of the series' counter when this run joined it, or 0 if it is not listed.

    That counter rises with each run, erasure and withdrawal, and stands in for a clock. It is a
    float because earlier versions of sparsefed stored times, above which it goes on.
    """
    home = home_of(run)
    with reading_folder(home) as store:
        listed = store.runs.get(_path_from(home, run))
    return listed.number if listed else 0.0


def deleted_legacy_runs(run: Path) -> list[tuple[str, float]]:
    """The name and the starting time of each deleted run whose models the series never noted.

    An earlier version of sparsefed trained those. It had no counter, so a run's time stands in.
    """
    home = home_of(run)
    with reading_folder(home) as store:
        series, runs = store.id, store.runs
    deleted = []
    for path, listed in runs.items():
        folder, is_legacy = (home / path).resolve(), listed.number == listed.began
        if is_legacy and _series_in(folder) != series:
            deleted.append((folder.name, listed.began))
    return deleted


def note_logged_model(run: Path, tracking_key: str, uri: str) -> None:
    """Note that the MLflow store at ``uri`` gets this run's models, for a later erasure.

    ``tracking_key`` is the tag by which the run is found there. The run's copy is told too, as it
    may become the home. This takes no lock, so that MLflow never waits for another training.
    """
    for folder in {home_of(run).resolve(), (run / FOLDER).resolve()}:
        if os.access(folder / STORE, os.W_OK):  # else only tracking-sent.json names the store
            with SeriesStore.opened(folder / STORE) as store:
                if (tracking_key, uri) not in store.logged_models:
                    store.upgrade()
                    store.note_logged_model(tracking_key, uri)


def _is_series(folder: Path) -> bool:
    return (folder / STORE).is_file() or (folder / upgrade.OLD_STATE).is_file()


def _identity_of(folder: Path) -> _Identity:
    if not (folder / STORE).exists():
        return _Identity(*upgrade.old_identity(folder))
    with reading_folder(folder) as store:
        return _Identity(store.id, store.requests, store.homes)


def _series_in(run: Path) -> str | None:
    """The id of the series in this folder. None if it has none, or none that we can read."""
    with suppress(OSError, SparsefedError):
        if has_series(run):
            return _identity_of(run / FOLDER).series
    return None


def _folder_of(store: SeriesStore) -> Path:
    assert store.path is not None
    return store.path.parent.resolve()


def _path_from(start: Path, target: Path) -> str:
    return os.path.relpath(target.resolve(), start.resolve())


def _copy(store: SeriesStore, home: Path, run: Path, homes: list[str]) -> None:
    """Write the run's copy of ``store``, which is open in ``home``. The copy names ``homes``."""
    own = run / FOLDER
    if (home / SOCIAL).is_dir():  # the record of a local run's social party
        shutil.rmtree(own / SOCIAL, ignore_errors=True)
        shutil.copytree(home / SOCIAL, own / SOCIAL, ignore=shutil.ignore_patterns(LOCK_FILE))
    with closing(store.copy_in_memory()) as copy:
        copy.end_term()  # which destroys the secret keys
        copy.homes = homes
        copy.runs = {_path_from(own, home / path): its for path, its in copy.runs.items()}
        create(run, copy)  # last, so that a copy that has a store is whole
    (own / upgrade.OLD_STATE).unlink(missing_ok=True)
