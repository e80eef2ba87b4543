"""Many trainings on one set of ratings, for ``compare`` and ``tune``.

This is where it is decided what runs securely, and when privacy budget is spent.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

from sparsefed.config.load import load_config
from sparsefed.config.model import MAX_FACTORS
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.errors import InputError, TrainingError
from sparsefed.model import legacy
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.model.defaults.settings import resolve
from sparsefed.model.metrics import ranking_metrics, rating_metrics
from sparsefed.model.release import (
    Release,
    clear_release,
    is_private,
    obtain_release,
    reused_release,
)
from sparsefed.model.saved import Model
from sparsefed.model.trainer import SoRecTrainer
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.graph import Cost, Graph
from sparsefed.party.rating.series.folder import has_series
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.tracking.run import Run
from sparsefed.tracking.runs_table import data_name

if TYPE_CHECKING:
    from pandas import DataFrame

ALPHA, RATE, FACTORS = "model.alpha", "train.learning_rate", "model.factors"
History = list[dict[str, float]]
Enough = Callable[[History], bool]


@dataclass(frozen=True)
class Fit:
    """One finished training."""

    config: Config
    model: Model
    history: History
    secure: bool
    """Whether all that it learnt of the links came through a cryptographic protocol."""
    edges: dict[str, str] = field(default_factory=dict)
    """After a search, the keys whose best value was the "lowest" or the "highest" tried."""
    improving: bool = False
    """After a search, whether the epochs ran out while validation was still gaining."""


class Trials:
    """Trains variants of ``config``. Leaving the ``with`` block ends any session.

    With both files here, the links are read in this process and used in the clear, unless a
    training asks to be secure. With a remote social party, everything goes through one session.
    With ``folds``, each seed from ``config.seed`` on stands for one fold of the first one's deal.
    """

    def __init__(
        self,
        config: Config,
        folder: Path,
        ratings: "DataFrame | None" = None,
        links: "DataFrame | None" = None,
        folds: int | None = None,
    ) -> None:
        self.config, self.folder, self.folds = config, folder, folds
        self.unit = "fold" if folds else "seed"
        self.seeds = list(range(config.seed, config.seed + (folds or config.compare.seeds)))
        self.local = config.peer.address is None
        private = config.privacy.release == "private"
        # A release belongs to one split, and another split would spend budget on another release.
        self.one_split = private and (not self.local or config.privacy.reuse is not None)
        self.traffic = 0
        self.epsilon_charged = 0.0
        self.epsilon_left: float | None = None
        self._ratings = load_ratings(config, ratings)
        self._data_name = data_name(config) if ratings is None else "DataFrame"
        self._frame = links
        self._split: tuple[int, Dataset] | None = None
        self._releases: dict[tuple[int, float | None], tuple[Release, bool]] = {}
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is not None and not self.local and has_series(self.folder):
            kept = f"The private release is kept. Add privacy.reuse={self.folder}"
            error.add_note(self.spending or f"Its ε may have been spent. {kept}")
        self._exits.__exit__(kind, error, trace)

    @property
    def reads_links(self) -> bool:
        """Whether training on the graph opens the links file in this process."""
        return self.local and not self.one_split

    @property
    def spending(self) -> str:
        """What a remote social party has charged, in words. Empty if nothing."""
        if not self.epsilon_charged:
            return ""
        left = "" if self.epsilon_left is None else f", and {self.epsilon_left:g} is left"
        return (
            f"This spent ε = {self.epsilon_charged:g} of the privacy budget{left}. To use the "
            f"same release again for free, add privacy.reuse={self.folder}"
        )

    @cached_property
    def _reused(self) -> Release | None:
        config = self.config
        return reused_release(config) if is_private(config) and config.privacy.reuse else None

    def dataset(self, seed: int) -> Dataset:
        seed = self.config.seed if self.one_split else seed
        if self._split is None or self._split[0] != seed:
            first = self.config.seed
            deal = (first, (seed - first, self.folds)) if self.folds else (seed, None)
            dataset = split_ratings(self._ratings, self.config.split, *deal)
            if self._reused is not None:
                dataset = self._reused.split_for(self.config, dataset)
            self._split = seed, dataset
        return self._split[1]

    def resolved(self, config: Config) -> Config:
        """``config`` with the settings that a training would choose for the keys left out."""
        dataset = self.dataset(config.seed)
        release = self._reused if is_private(config) else None
        return resolve(legacy.settings_for(release, config, dataset), dataset)

    def trains_on_links(self, config: Config) -> bool:
        """Whether the links shape the vectors. Otherwise they come in after training, if at all."""
        if config.model.kind == "mf" or (is_private(config) and not legacy.pulls(self._reused)):
            return False
        return self.resolved(config).model.alpha > 0

    def searched_keys(self, config: Config) -> list[str]:
        """The numbers that matter to this kind of model, most important first."""
        config = self.resolved(config)
        model = config.model
        keys = [ALPHA] if self.trains_on_links(config) else []
        keys.append("model.beta")
        keys += ["model.unobserved_weight"] if model.feedback == "implicit" else []
        keys += [FACTORS] if config.train.optimizer == "als" else [RATE, FACTORS]
        return keys + (
            ["model.user_bias_penalty", "model.item_bias_penalty"] if model.biases else []
        )

    def describe(self, run: Run, config: Config) -> None:
        """Log the config and the data's name and digest."""
        run.config(config)
        run.dataset(self._data_name, self._ratings.fingerprint)

    def fit(
        self,
        config: Config,
        shuffled: bool = False,
        secure: bool = False,
        enough: Enough | None = None,
    ) -> Fit:
        """Train, to the config's end or until ``enough`` says so of the epochs so far.

        ``secure`` asks for the real protocol even where the links could be read here.
        """
        graph, release, history = None, None, History()
        with ExitStack() as stack:
            if config.model.kind == "mf":
                secure = False
            elif is_private(config):
                release, secure = self.release(config, secure)
                release = release.shuffled(config.seed) if shuffled else release
            else:
                own_session = self.local and secure
                graph = stack.enter_context(self._session()) if own_session else self._graph
                graph = ShuffledGraph(graph, config.seed) if shuffled else graph
                secure = (secure or not self.local) and config.protocol.name != "plain"
            trainer = SoRecTrainer(config, self.dataset(config.seed), graph, release)
            while not (trainer.done or (enough and enough(history))):
                history.append(trainer.step())
            return Fit(trainer.config, trainer.finish(), history, secure)

    def attempt(
        self, config: Config, shuffled: bool = False, enough: Enough | None = None
    ) -> tuple[float, Fit | TrainingError]:
        """Train, and return the validation loss: RMSE, minus NDCG, or infinity if it diverged."""
        try:
            fit = self.fit(config, shuffled, enough=enough)
        except TrainingError as error:
            return math.inf, error
        dataset = self.dataset(config.seed)
        if not len(dataset.validation):
            return 0.0, fit
        if config.model.feedback == "explicit":
            return rating_metrics(fit.model, dataset, "validation")["rmse"], fit
        return -ranking_metrics(fit.model, dataset, "validation", False)["ndcg_at_10"], fit

    def release(self, config: Config, secure: bool = False) -> tuple[Release, bool]:
        """The one release for this split and epsilon, and whether it was made securely."""
        key = self.config.seed if self.one_split else config.seed, config.privacy.epsilon
        if key not in self._releases:
            # The rating party's own settings, so that no trial's luck decides what is asked.
            asking = config.model_copy(
                update={"model": self.config.model, "train": self.config.train, "seed": key[0]}
            )
            self._releases[key] = self._new_release(asking, secure)
        return self._releases[key]

    def _new_release(self, config: Config, secure: bool) -> tuple[Release, bool]:
        dataset = self.dataset(config.seed)
        if self._reused is not None:
            if not isinstance(self._reused, Series) or self._reused.requests:
                return self._reused, False
            # The job that opened the series was cut short, so this finishes its batch.
            return self._ask(config, self.folder), True
        if self.local and not secure:
            return clear_release(config, dataset, ClearTallies(config, self._links)), False
        with TemporaryDirectory(prefix="sparsefed-") as scratch:
            folder = self.folder if config.seed == self.config.seed else Path(scratch)
            if has_series(folder):
                raise InputError(f"{folder} holds a private release. Add privacy.reuse={folder}")
            return self._ask(config, folder), True

    def _ask(self, config: Config, folder: Path) -> Release:
        """Get a release by the real protocol. Only a remote social party keeps a budget."""
        dataset = self.dataset(config.seed)
        release = obtain_release(config, dataset, folder, self._frame, self._count)[1]
        if not self.local:
            self.epsilon_charged = release.epsilon
            self.epsilon_left = getattr(release, "epsilon_left", None)
        return release

    def _count(self, cost: Cost) -> None:
        self.traffic += cost.total_bytes

    @cached_property
    def _graph(self) -> Graph:
        """The graph that the trainings share: in the clear, or one remote session."""
        if self.local:
            return ClearGraph(self.config, self._ratings.users.ids, self._links)
        return self._exits.enter_context(self._session())

    @contextmanager
    def _session(self) -> Iterator[Graph]:
        from sparsefed.party.rating.session import connect

        with connect(self.config, self._ratings.users.ids, self._frame) as session:
            yield session
        self._count(session.cost)

    @cached_property
    def _links(self) -> Links:
        return load_links(self.config, self._frame)


def factor_range(config: Config) -> tuple[int, int]:
    """The fewest and most factors to try. The range is narrow, as secure products grow with it."""
    return math.ceil(config.model.factors / 2), min(2 * config.model.factors, MAX_FACTORS)


def setting(config: Config, key: str) -> Any:
    """The value of a key such as ``model.beta``."""
    return attrgetter(key)(config)


def without(config: Config, *keys: str) -> Config:
    """``config`` as if the user had left these keys out."""
    tree = config.model_dump(exclude_unset=True)
    for section, name in (key.split(".") for key in keys):
        tree.get(section, {}).pop(name, None)
    return load_config(tree)


def rounded(key: str, value: float) -> float:
    """``value`` to three digits, within what the key allows."""
    if key == FACTORS:
        return round(value)
    return float(f"{min(value, 1.0) if key == 'model.unobserved_weight' else value:.3g}")
