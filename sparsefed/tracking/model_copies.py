"""The copies of a model in one MLflow store: finding, fetching, deleting and replacing them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparsefed.config.redaction import public_uri
from sparsefed.data.cells import safe_cell
from sparsefed.errors import SparsefedError
from sparsefed.model.saved import MODEL_FILE
from sparsefed.spans import chunks
from sparsefed.tracking.delivery import short_reason
from sparsefed.tracking.mlflow_model import DATA, NAME, logged_models
from sparsefed.tracking.mlflow_store import all_pages, open_client
from sparsefed.tracking.model_places import present_locations
from sparsefed.tracking.sender import KEY_TAG

log = logging.getLogger(__name__)

EXPERIMENTS_PER_SEARCH = 100  # some servers take no more
START_SECONDS = 3600.0  # at most, from a training's start until it joins its series


@dataclass(frozen=True)
class ModelCopy:
    """One logged model's files. Only those under ``DATA`` say anything of a user."""

    store: str
    location: str
    is_served: bool
    """False for one whose upload failed, or that was deleted in the UI, which leaves its files."""

    def fetch(self, folder: Path) -> Path | None:
        """Download the saved model into ``folder``. Return its own folder, if there is one."""
        if not self._files.list_artifacts(DATA):
            return None
        return Path(self._files.download_artifacts(DATA, str(folder)))

    def delete(self) -> None:
        """Delete the saved model, and check: some kinds of store ignore that without an error."""
        self._files.delete_artifacts(DATA)
        if self._files.list_artifacts(DATA):
            raise SparsefedError("the store has kept the files, so delete them there by hand")

    def replace_with(self, model: Path) -> None:
        """Delete first, so that the users are erased even if the store refuses the upload."""
        if not self._files.list_artifacts():
            return  # nothing is here any more, as after a move
        self.delete()
        try:
            if self.is_served:
                self._files.log_artifact(str(model / MODEL_FILE), DATA)
        except Exception as error:
            log.warning(
                "The model in %s was deleted, and MLflow did not take the new one (%s). If its run "
                "is still there, repeat the command to send it.",
                *(public_uri(self.location), short_reason(str(error), self.store)),
            )

    @property
    def _files(self) -> Any:
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        return get_artifact_repository(self.location, tracking_uri=self.store)


class ModelSearch:
    """Searches one store, in all its experiments. Deleted runs and experiments count too."""

    def __init__(self, store: str) -> None:
        self._store, self._client = store, open_client(store)
        from mlflow.entities import ViewType

        self._all = ViewType.ALL
        found = all_pages(self._client.search_experiments, self._all)
        self._experiments = [experiment.experiment_id for experiment in found]

    def copies(self, key: str) -> list[ModelCopy]:
        """The models of the run with this key."""
        return [
            ModelCopy(self._store, location, is_served)
            for run in self._runs(f"tags.`{KEY_TAG}` = '{key}'")
            for noted, is_served in self._locations(run)
            for location in present_locations(noted, self._store)
        ]

    def keys_of(self, runs: list[tuple[str, float]]) -> set[str]:
        """The keys of private runs of which only the name and the time of joining are known."""
        private = list(self._runs("params.`privacy.release` = 'private'")) if runs else []
        keys = set()
        for name, joined in runs:
            gaps = {
                run.data.tags.get(KEY_TAG): abs(run.info.start_time / 1000 - joined)
                for run in private
                if run.info.run_name == safe_cell(name)
            }
            nearest = min(gaps, key=gaps.__getitem__, default=None)
            if nearest is not None and gaps[nearest] < START_SECONDS:
                keys.add(nearest)
        return keys

    def _runs(self, condition: str) -> Iterator[Any]:
        for some in chunks(self._experiments, EXPERIMENTS_PER_SEARCH):
            yield from all_pages(self._client.search_runs, some, condition, self._all)

    def _locations(self, run: Any) -> Iterator[tuple[str, bool]]:
        """Yield the URI that MLflow has for each model's files, and whether it is still served."""
        yield f"{run.info.artifact_uri}/{NAME}", True  # where MLflow 2 keeps it
        models = {model.model_id: model for model in logged_models(self._client, run) or ()}
        for model in models.values():
            yield model.artifact_location, model.status == "READY"
        for output in run.outputs.model_outputs if run.outputs else ():
            if output.model_id not in models:  # deleted in the UI
                root = self._client.get_experiment(run.info.experiment_id).artifact_location
                yield f"{root}/models/{output.model_id}/artifacts", False
