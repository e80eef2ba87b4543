"""Bringing MLflow up to date with finished runs whose models have changed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from sparsefed.config.load import load_config
from sparsefed.config.redaction import public_uri
from sparsefed.config.schema import Config
from sparsefed.errors import InputError
from sparsefed.files import locked
from sparsefed.model.saved import Model, load_model
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.runs.folder import MODEL
from sparsefed.tracking.delivery import short_reason, usable_uri
from sparsefed.tracking.mlflow_store import absolute_uri, without_mlflow_retries
from sparsefed.tracking.model_copies import ModelCopy, ModelSearch
from sparsefed.tracking.model_places import as_first_meant, present_stores, stores_of
from sparsefed.tracking.receipt import Receipt, run_key
from sparsefed.tracking.run import start_run

Edit = Callable[[Model], Model | None]
"""Gives a model without some users, or None if it has none of them."""
_Act = Callable[[ModelCopy, Path | None], None]
"""Deals with one copy of a model. It also gets the run's folder, or None if that is deleted."""
NOT_THERE = (
    "its file is not there. If it has moved, add tracking.uri=NEW_URI. If it is gone with all its "
    "models, say so with `sparsefed forget --retire URI`"
)


def log_new_model(config: Config, folder: Path) -> None:
    """Add the folder's ``model/`` to its MLflow run as the newest, from any working folder."""
    if config.tracking.uri is not None:
        meant = as_first_meant(config.tracking.uri, Receipt.load(folder))
        found = present_stores(meant, [run_key(folder) or ""], folder)
        config = load_config(config, {"tracking.uri": found[0] if found else config.tracking.uri})
    with start_run(config, folder.resolve().name, folder=folder) as run:
        run.model(folder / MODEL)


class LoggedModels:
    """Every model that a run, or any run of its series, has sent to MLflow.

    ``runs`` are the folders that still exist. The series remembers the rest.
    """

    def __init__(self, config: Config, run: Path, runs: Collection[Path]) -> None:
        self._own_uri, self._run, self._runs = config.tracking.uri, run, runs
        self._folders: dict[str, Path] = {}  # by their keys
        self._keys_in: dict[str, set[str]] = defaultdict(set)
        self._unreadable: list[str] = []
        for folder in runs:
            try:
                if key := run_key(folder):
                    self._folders[key] = folder
                    for uri in stores_of(folder):
                        self._keys_in[uri].add(key)
            except (InputError, OSError) as error:
                self._unreadable.append(f"Not all stores that {folder} went to are known. {error}")
        self._legacy_runs: list[tuple[str, float]] = []
        if series_folder.has_series(run):
            self._legacy_runs = series_folder.deleted_legacy_runs(run)
            with series_folder.reading(run) as store:
                for key, uri in store.logged_models:
                    self._keys_in[uri].add(key)

    @property
    def stores(self) -> list[str]:
        """Their URIs, without credentials."""
        return sorted(self._keys_in)

    def retire(self, uri: str) -> None:
        """Look no more in a store that has been deleted or shut down."""
        if (public := public_uri(absolute_uri(uri))) not in self._keys_in:
            known = ", ".join(self.stores) or "none"
            raise InputError(f"No model is known to be in {public}. The known stores: {known}.")
        for key in self._keys_in.pop(public) & self._folders.keys():
            with locked(self._folders[key], wait=True):
                Receipt.retire(self._folders[key], public)
        for run in filter(series_folder.has_series, self._runs):
            with series_folder.holding_folder(run / series_folder.FOLDER) as store:
                store.drop_logged_models(public)

    def replace(self, edited: Collection[Path], edit: Edit) -> list[str]:
        """Take users out of every logged model. Calling it again is safe.

        The runs in ``edited`` have lost them already, and their ``model/`` replaces each of their
        logged ones. The models of a deleted run are fetched, and passed through ``edit``. All keep
        their ids, so whatever serves one can load it again.

        Return a sentence for each store or model that could not be reached.
        """

        def replace_copy(copy: ModelCopy, folder: Path | None) -> None:
            if folder is not None:
                with locked(folder, wait=True):
                    copy.replace_with(folder / MODEL)
            elif not copy.is_served:
                copy.delete()
            else:
                with self._fetching(copy) as fetched:
                    if fetched and (model := edit(load_model(fetched))):
                        model.save(fetched)
                        copy.replace_with(fetched)

        problems = self._visit(edited, replace_copy, "deleted")
        return self._unreadable + [
            f"MLflow at {uri} may still hold them: {why}." for uri, why in problems
        ]

    def read_those_of_deleted_runs(self, read: Callable[[Model, str], None]) -> list[str]:
        """Call ``read`` with each such model and its place. Return a sentence for each failure."""

        def read_copy(copy: ModelCopy, _: Path | None) -> None:
            with self._fetching(copy) as fetched:
                if fetched:
                    read(load_model(fetched), f"MLflow at {public_uri(copy.store)}")

        problems = self._visit([], read_copy, "read")
        return self._unreadable + [
            f"MLflow at {uri} may hold more: {why}." for uri, why in problems
        ]

    def _visit(self, folders: Collection[Path], act: _Act, verb: str) -> list[tuple[str, str]]:
        """Call ``act`` with each copy of a model of ``folders`` or of a deleted run, and its run.

        Return each store where something could not be done, and why. ``verb`` says what.
        """
        skipped = {key for key, folder in self._folders.items() if folder not in folders}
        keys_at: dict[str, set[str]] = defaultdict(set)
        problems = []
        for public, keys in sorted(self._keys_in.items()):
            if self._legacy_runs or keys - skipped:
                places = self._present_places(public)
                for place in places:
                    keys_at[place] |= keys
                if not places:
                    problems.append((public, NOT_THERE))
        with without_mlflow_retries():
            for place, keys in keys_at.items():
                met = self._visit_store(place, keys, skipped, act, verb)
                problems += [(public_uri(place), problem) for problem in met]
        return problems

    def _present_places(self, public: str) -> list[str]:
        """The URIs to open for a store, which may have moved, or need credentials."""
        own = [self._own_uri] if self._own_uri else []
        uri = next((each for each in own if public_uri(each) == public), usable_uri(public))
        return present_stores(uri, self._keys_in[public], self._run, [*own, *self.stores])

    def _visit_store(
        self, uri: str, keys: set[str], skipped: set[str], act: _Act, verb: str
    ) -> Iterator[str]:
        """Yield what went wrong in one store, in words."""
        try:
            search = ModelSearch(uri)
            wanted = (keys | search.keys_of(self._legacy_runs)) - skipped
            copies = [(key, copy) for key in sorted(wanted) for copy in search.copies(key)]
        except Exception as error:  # each kind of store has errors of its own
            yield f"it could not be searched ({short_reason(str(error), uri)})"
            return
        for key, copy in copies:
            try:
                act(copy, self._folders.get(key))
            except Exception as error:
                reason = short_reason(str(error), uri)
                yield f"{public_uri(copy.location)} could not be {verb} ({reason})"

    @contextmanager
    def _fetching(self, copy: ModelCopy) -> Iterator[Path | None]:
        """Download a copy's model, if it has one. No other erasure does so meanwhile."""
        with series_folder.scratch_folder(self._run) as scratch:
            yield copy.fetch(scratch)
