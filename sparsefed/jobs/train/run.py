"""One training as the rating party, from files to a run's folder."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.errors import PeerError
from sparsefed.jobs.forget import count_before_training, remove_latecomers
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.jobs.train import report
from sparsefed.jobs.train.epochs import Meter, run_epochs
from sparsefed.model.modes import mode_of
from sparsefed.model.release import Release
from sparsefed.model.welcomed import save_reader
from sparsefed.party.rating.connection import HeadStart
from sparsefed.runs import resume as checks
from sparsefed.runs.checkpoint import Checkpoint
from sparsefed.runs.folder import (
    CHECKPOINT,
    MODEL,
    RECORD,
    RESULT,
    Record,
    RunFolder,
    open_run_folder,
)
from sparsefed.runs.formats import write_json
from sparsefed.runs.previous import check_against_previous
from sparsefed.runs.result import Result
from sparsefed.tracking.run import Run, start_run
from sparsefed.tracking.runs_table import data_name, run_name

if TYPE_CHECKING:
    from pandas import DataFrame

    from sparsefed.model.trainer import SoRecTrainer

log = logging.getLogger(__name__)


def train(
    config: str | PathLike[str] | Mapping[str, Any] | Config,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    ratings: "DataFrame | None" = None,
    links: "DataFrame | None" = None,
) -> Result:
    """Train, score and save a model, and log it all to MLflow.

    ``config`` is anything that ``load_config`` takes. ``out`` is the run's folder, by default a
    new one in ``runs/``. ``resume`` goes on with the run in ``out``, by default the newest in
    ``runs/``. The DataFrames ``ratings`` and ``links`` stand in for the files of those names.
    """
    settings = load_config(config)  # type: ignore[arg-type]
    mode_of(settings).check_settings()
    erasures_before = count_before_training(settings)
    with open_run_folder(out, resume) as folder, _saying_how_to_resume(folder), ExitStack() as peer:
        say_ignored(mode_of(settings, run=folder.path))
        if folder.resumed:
            settings = checks.settings_to_resume(folder, settings)
        else:
            settings = mode_of(settings).pinned_settings()
        early = mode_of(settings).head_start(links)  # it gets ready while the ratings are read
        if early is not None:
            peer.callback(early.close)
        result = _Training(settings, folder, ratings, links).run(peer, early)
    remove_latecomers(folder.path, settings, erasures_before)
    return result


@contextmanager
def _saying_how_to_resume(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, PeerError, OSError, MemoryError) as error:
        if folder.has_work or (isinstance(error, KeyboardInterrupt) and (folder / RECORD).exists()):
            error.add_note(f"The run is saved. To go on, repeat it with {folder.resume_options}")
        raise


def _say_what_friends_added(weights: Mapping[str, float]) -> None:
    tried = {name: weight for name, weight in weights.items() if name.startswith("friends")}
    if taken := [name for name, weight in tried.items() if weight]:
        log.info("The blend gained on the validation part from: %s.", "; ".join(taken))
    elif tried:
        log.info("Friends gained nothing clear on the validation part, so the blend gives them 0.")


class _Training:
    """One attempt at a run."""

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        ratings: "DataFrame | None",
        links: "DataFrame | None",
    ) -> None:
        self.began = time.time()
        self.config, self.folder, self.links = config, folder, links
        self.name = data_name(config) if ratings is None else "DataFrame"
        record = folder.read_record() if folder.resumed else None
        loaded = load_ratings(config, ratings, record.ratings_fingerprint if record else None)
        self.dataset = split_ratings(loaded, config.split, config.seed)
        self.record = record or Record(loaded.fingerprint)
        checks.check_ratings(folder, self.record, loaded.fingerprint, config)
        if not folder.resumed:
            beside = folder.path.parent if ratings is None else None
            check_against_previous(config, self.dataset, beside)
        self.start = None
        if (folder / CHECKPOINT).exists():
            self.start = Checkpoint.load(folder / CHECKPOINT)
            checks.check_epochs(folder, config, self.start.epoch)
        self.meter = Meter(folder, self.record)
        self.release: Release | None = None

    def run(self, peer: ExitStack, early: HeadStart | None) -> Result:
        self._check_consent()
        if not self.folder.resumed:
            self._write_settings()
        self._get_release()
        if (finished := self._finished_result()) is not None:
            return finished
        if early is not None:
            self._connect(peer, early)
        trainer = self._trainer()
        self.config = trainer.config  # with the settings that it chose
        self._write_settings()
        with self._start_run() as run:
            run.config(self.config)
            run.dataset(self.name, self.dataset.fingerprint)
            with peer.pop_all():
                self._say_where_it_starts()
                end = run_epochs(trainer, self.start, self.folder, self.meter, run)
                model = trainer.finish()
            _say_what_friends_added(trainer.blend_weights)
            if trainer.reader is not None:
                save_reader(trainer.reader, self.folder.path)
            result = report.publish(trainer, model, end, self.folder, self.meter, run)
            for warning in trainer.mode.warnings(result.privacy):
                log.warning("%s", warning)
            if paillier_path := trainer.mode.paillier_path():
                run.tags({"paillier_path": paillier_path})
            return self._with_run_id(replace(result, paillier_path=paillier_path), run)

    def _check_consent(self) -> None:
        """Record today's consenting users, and notice if earlier work rests on others."""
        has_changed = checks.note_consent(self.record, self.dataset)
        if not has_changed or not self.folder.has_work:
            return
        mode = mode_of(self.config)
        if mode.opens_products:
            raise checks.consent_refusal(self.folder)
        if mode.is_private:  # refusing would waste a release that has been paid for
            log.warning(
                "The users in data.consent have changed since this run got its tallies, which it "
                "keeps. To apply the new list, train again with privacy.reuse=%s.",
                self.folder.path,
            )

    def _start_run(self) -> AbstractContextManager[Run]:
        name = run_name(self.config)
        return start_run(self.config, name, folder=self.folder.path, began=self.began)

    def _write_settings(self) -> None:
        self.folder.write_record(self.record)
        self.folder.write_config(self.config)

    def _connect(self, peer: ExitStack, early: HeadStart) -> None:
        from sparsefed.party.rating.session import connect

        peer.callback(self.meter.save)  # runs once the session has closed, however it ends
        ids = self.dataset.users.ids
        load_torch = partial(import_module, "sparsefed.model.trainer")
        session = peer.enter_context(connect(self.config, ids, self.links, early, load_torch))
        if self.start is not None:
            checks.check_links(self.folder, self.record, session.graph_token)
        self.record.graph_token = session.graph_token
        self.meter.session = session

    def _get_release(self) -> None:
        path = self.folder.path
        self.dataset, self.release = mode_of(self.config, run=path).release_for(
            self.dataset, path, self.links, self.meter.add, has_trained=self.start is not None
        )

    def _trainer(self) -> "SoRecTrainer":
        from sparsefed.model.trainer import SoRecTrainer

        trainer = SoRecTrainer(self.config, self.dataset, self.meter.session, self.release)
        if self.start is not None:
            trainer.restore(self.start.state)
        return trainer

    def _say_where_it_starts(self) -> None:
        sizes = ", ".join(f"{count:,} {name}" for name, count in report.sizes(self.dataset).items())
        if self.start is None:
            log.info("Training on %s, into %s.", sizes, self.folder.path)
        else:
            log.info("Resuming %s after epoch %d.", self.folder.path, self.start.epoch)

    def _finished_result(self) -> Result | None:
        """The stored result, if it is complete and the settings ask for no further epoch."""
        if self.start is None or not all((self.folder / n).exists() for n in (RESULT, MODEL)):
            return None
        result = Result.load(self.folder.path)
        if result.cost["epochs"] != self.start.epoch or not self._trainer().done:
            return None
        limit = "epochs" if self.start.epoch == self.config.train.epochs else "patience"
        log.info("%s is finished: train.%s allows no further epoch.", self.folder.path, limit)
        with self._start_run() as run:  # sends whatever MLflow still lacks
            return self._with_run_id(result, run)

    def _with_run_id(self, result: Result, run: Run) -> Result:
        """Add MLflow's id to the stored result. This comes last, as it can wait for MLflow."""
        result = replace(result, mlflow_run_id=run.id or result.mlflow_run_id)
        run.artifact(write_json(self.folder / RESULT, result.as_dict()))
        return result
