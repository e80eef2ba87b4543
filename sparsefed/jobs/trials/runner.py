"""Trains variants of one config, on one set of ratings that is read once."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.errors import TrainingError
from sparsefed.jobs.train.epochs import measured_step
from sparsefed.jobs.trials.fit import Fit, History, StopRule
from sparsefed.jobs.trials.graphs import Graphs, LinkUse
from sparsefed.jobs.trials.releases import ObtainedRelease, Releases
from sparsefed.jobs.trials.settings import searched_keys
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.model.metrics import ranking_metrics, rating_metrics
from sparsefed.model.modes import mode_of
from sparsefed.model.trainer import SoRecTrainer
from sparsefed.progress import bar
from sparsefed.tracking.run import Run
from sparsefed.tracking.runs_table import data_name

if TYPE_CHECKING:
    from pandas import DataFrame


class Trials:
    """Trains variants of ``config``. Leaving the ``with`` block ends any session.

    A variant's ``seed`` chooses its split. With ``folds``, the ratings are cut into that many
    parts once, and each seed from ``config.seed`` on tests on another of them.

    With both files here, trainings use the links in the clear, unless one asks to be secure.
    """

    def __init__(
        self,
        config: Config,
        folder: Path,
        ratings: "DataFrame | None" = None,
        links: "DataFrame | None" = None,
        folds: int | None = None,
    ) -> None:
        config = mode_of(config).pinned_settings()
        self.config, self.folder, self.folds = config, folder, folds
        self.mode = mode_of(config)
        self.unit = "fold" if folds else "seed"
        self.seeds = list(range(config.seed, config.seed + (folds or config.compare.seeds)))
        self.is_remote = config.peer.address is not None
        self.reuses_release = self.mode.is_private and config.privacy.reuse is not None
        self.one_split = self.reuses_release or (self.mode.is_private and self.is_remote)
        """Whether all seeds share a split, because another would need another private release."""
        self._ratings = load_ratings(config, ratings)
        self._data_name = data_name(config) if ratings is None else "DataFrame"
        self._latest_split: tuple[int, Dataset] | None = None
        self.graphs = Graphs(config, self._ratings, links)
        self.releases = Releases(config, folder, links, lambda: self.graphs.links)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None:
            self.releases.note_spending_on(error)
        self.graphs.close()

    @property
    def reads_links(self) -> bool:
        """Whether training on the graph opens the links file in this process."""
        return not (self.is_remote or self.reuses_release)

    @property
    def traffic(self) -> int:
        """The bytes between the parties, for all the trainings together."""
        return self.graphs.traffic + self.releases.traffic

    def dataset(self, seed: int) -> Dataset:
        """Return the split that trainings with this seed use. Only the latest is kept in memory."""
        seed = self._split_seed(seed)
        if self._latest_split is None or self._latest_split[0] != seed:
            self._latest_split = seed, self._split(seed)
        return self._latest_split[1]

    def resolved(self, config: Config) -> Config:
        """Return ``config`` with the values that a training would choose for the keys left out."""
        return mode_of(config).resolved(self.dataset(config.seed))

    def trains_on_links(self, config: Config) -> bool:
        """Whether the links shape the vectors. Otherwise they come in after training, if at all."""
        return mode_of(config).trains_on_links(self.dataset(config.seed))

    def searched_keys(self, config: Config) -> list[str]:
        """Return the numeric keys that matter to this kind of model, most important first."""
        return searched_keys(config, self.dataset(config.seed))

    def describe(self, run: Run, config: Config) -> None:
        """Log the config, and the data's name and digest, to an MLflow run."""
        run.config(config)
        run.dataset(self._data_name, self._ratings.fingerprint)

    def release(self, config: Config, secure: bool = False) -> ObtainedRelease:
        """Return the one private release for this config's split and ε."""
        seed = self._split_seed(config.seed)
        return self.releases.get(config, self.dataset(seed), seed, secure)

    def fit(
        self,
        config: Config,
        shuffled: bool = False,
        secure: bool = False,
        stop_rule: StopRule | None = None,
    ) -> Fit:
        """Train one model, to the config's end or until ``stop_rule`` says so.

        ``shuffled`` gives every user someone else's friends, as a control. ``secure`` asks for the
        real protocol even where the links could be read here.
        """
        mode, started = mode_of(config), time.perf_counter()
        use, release = LinkUse(), None
        with ExitStack() as stack:
            if mode.is_private:
                obtained = self.release(config, secure)
                use.secure = obtained.secure
                release = obtained.release.shuffled(config.seed) if shuffled else obtained.release
                # Controls and later seeds that share the release show no cost for it.
                made_for_this_seed = config.seed == self._split_seed(config.seed)
                if made_for_this_seed and not shuffled:
                    use.cost = obtained.cost
            elif mode.opens_products:
                use = stack.enter_context(self.graphs.use(config, secure))
            graph = ShuffledGraph(use.graph, config.seed) if shuffled and use.graph else use.graph
            trainer = SoRecTrainer(config, self.dataset(config.seed), graph, release)
            history = History()
            advance = stack.enter_context(bar("Training", trainer.config.train.epochs))
            while not trainer.done and not (stop_rule and stop_rule(history)):
                history.append(measured_step(trainer, graph))
                advance(1)
            model = trainer.finish()
        return Fit(
            config=trainer.config,
            model=model,
            history=history,
            best_epoch=trainer.best_epoch,
            blend_weights=trainer.blend_weights,
            seconds=time.perf_counter() - started,
            secure=use.secure,
            cost=use.cost,
            clear_products=use.clear_products,
        )

    def attempt(
        self, config: Config, shuffled: bool = False, stop_rule: StopRule | None = None
    ) -> tuple[float, Fit | TrainingError]:
        """Train one model, and return its validation loss with it. Lower is better.

        The loss is the RMSE, or for lists minus the NDCG. A training that diverges has an infinite
        loss, and its error takes the model's place. Without a validation part the loss is 0, so
        ``compare`` and ``tune`` refuse to search there.
        """
        try:
            fit = self.fit(config, shuffled, stop_rule=stop_rule)
        except TrainingError as error:
            return math.inf, error
        dataset = self.dataset(config.seed)
        if not len(dataset.validation):
            return 0.0, fit
        if config.model.feedback == "explicit":
            return rating_metrics(fit.model, dataset, "validation")["rmse"], fit
        scores = ranking_metrics(fit.model, dataset, "validation", popularity=False)
        return -scores["ndcg_at_10"], fit

    def _split_seed(self, seed: int) -> int:
        """Return the seed of the split that a training with this seed uses."""
        return self.config.seed if self.one_split else seed

    def _split(self, seed: int) -> Dataset:
        config = self.config
        if self.folds:
            fold = seed - config.seed, self.folds
            dataset = split_ratings(self._ratings, config.split, config.seed, fold)
        else:
            dataset = split_ratings(self._ratings, config.split, seed)
        if (reused := self.releases.reused) is not None:
            # Ratings that shaped the stored release must not be tested on.
            dataset = reused.split_for(config, dataset)
        return dataset
