"""The rating party's trainer."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.data.user_ids import IdRule
from sparsefed.model import legacy
from sparsefed.model.blend.evidence import can_blend
from sparsefed.model.blend.lists import SHORT_FRIENDS, beside_guesses, blend_lists
from sparsefed.model.blend.ratings import blend_ratings
from sparsefed.model.blend.social_epochs import with_social_epochs_if_better
from sparsefed.model.fitting.als import make_descent
from sparsefed.model.fitting.assembly import assemble, give_rows
from sparsefed.model.fitting.descent import SocialGradient
from sparsefed.model.fitting.laplacian import Laplacian
from sparsefed.model.fitting.objectives import Tables
from sparsefed.model.fitting.threads import threads_for
from sparsefed.model.modes import mode_of
from sparsefed.model.newcomers.friends import exact_features, taste_codes
from sparsefed.model.newcomers.prior import FriendPrior
from sparsefed.model.newcomers.reader import TallyReader
from sparsefed.model.release import Release
from sparsefed.model.saved import Model
from sparsefed.model.tally_lists import serve
from sparsefed.party.graph import Graph
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.progress import bar

# ALS settles in about ten epochs, so its products are prepared this many at a time.
ALS_PRODUCTS = 6
BLEND_CODE_WIDTH = 48  # of the taste codes for new users' lists, where the vectors are wide


class SoRecTrainer:
    """Trains matrix factorisation with the help of links that stay with the social party.

    ``SoRecTrainer(config).fit()`` loads and splits the ratings, connects, trains and returns the
    model. ``config`` is anything that ``load_config`` takes. To watch each epoch::

        with SoRecTrainer(config) as trainer:
            while not trainer.done:
                print(trainer.step())
            model = trainer.finish()
    """

    def __init__(
        self,
        config: str | Path | Mapping[str, Any] | Config,
        dataset: Dataset | None = None,
        graph: Graph | None = None,
        release: Release | None = None,
    ) -> None:
        config = load_config(config)
        if dataset is None:
            dataset = split_ratings(load_ratings(config), config.split, config.seed)
        self.mode = mode_of(config, release)
        if release is None and self.mode.is_private:
            with TemporaryDirectory(prefix="sparsefed-") as folder:
                dataset, release = self.mode.release_for(dataset, Path(folder))
        self.config = config = self.mode.resolved(dataset)
        self.dataset = dataset
        self.release = release
        self.reader: TallyReader | None = None
        self.blend_weights: dict[str, float] = {}
        """After ``finish``: each blended term's weight, or for ratings its gain. 0 is left out."""
        self._given_graph = graph
        self._session: Graph | None = None
        with threads_for(dataset, config):
            self._descent = make_descent(dataset, config)
        self._has_history = self._descent.objective.has_history.numpy()
        self._laplacian = self._new_laplacian()
        self._products_planned = 0
        self._pull = legacy.pull_of(release, self._has_history)
        self._exits = ExitStack()

    @property
    def epoch(self) -> int:
        """How many epochs have run."""
        return self._descent.epoch

    @property
    def best_epoch(self) -> int:
        """The epoch with the best validation score, or the last if there is no validation part."""
        return self._descent.best_epoch

    @property
    def done(self) -> bool:
        """Whether ``train.epochs`` or ``train.patience`` has run out, or ALS has settled."""
        return self._descent.done

    def step(self) -> dict[str, float]:
        """Run one epoch, and return its training and validation figures."""
        with threads_for(self.dataset, self.config):
            return self._descent.step(self._social_term())

    def fit(self) -> Model:
        """Train to the end and return the model."""
        with self, bar("Training", self.config.train.epochs - self.epoch) as advance:
            while not self.done:
                self.step()
                advance(1)
            return self.finish()

    def finish(self) -> Model:
        """The model of the best epoch, blended. Users with no history follow their friends."""
        objective, best = self._descent.objective, self._descent.best
        with threads_for(self.dataset, self.config):
            model = self._blend(assemble(self.dataset, objective, best))
            if self._guesses_new_users:
                guesses, served = self._guess_new_users(best)
                rows = guesses.numpy()
                if self.blend_weights.get(SHORT_FRIENDS):
                    rows = beside_guesses(model, rows)
                give_rows(model, objective, rows, served & ~self._has_history)
        model = replace(model, id_rule=IdRule.of(self.config.data))
        if isinstance(self.release, Series):
            model, self.reader = serve(model, self.dataset, self.release)
        return model

    def state(self) -> dict[str, np.ndarray]:
        """A copy of the training state, for ``restore``."""
        return self._descent.state() | self._laplacian.state()

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state`` bit for bit. ``train.epochs`` may have grown since."""
        laplacian = self._new_laplacian()
        if self._social_term() and not self._pull and state.get("epoch"):
            laplacian.restore(state, len(self.dataset.users))
        with threads_for(self.dataset, self.config):
            self._descent.restore(state)
        self._laplacian, self._products_planned = laplacian, 0

    def close(self) -> None:
        """End the session with the social party, if this trainer opened it."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._session, self._products_planned = None, 0
        self._exits.__exit__(*error)

    @property
    def _uses_friends(self) -> bool:
        """Whether the links shape the vectors. Private tallies only reorder lists afterwards."""
        return self.mode.has_social_term

    def _graph(self) -> Graph:
        if self._given_graph is not None:
            return self._given_graph
        if self._session is None:
            from sparsefed.party.rating.session import connect

            self._session = self._exits.enter_context(connect(self.config, self.dataset.users.ids))
        return self._session

    def _blend(self, model: Model) -> Model:
        config, dataset = self.config, self.dataset
        fits, lists = can_blend(config, dataset), config.model.feedback == "implicit"
        if not (fits or (lists and config.model.blend)):  # the lists' own term needs no fitting
            return model
        graph = self._graph() if fits and self._uses_friends else None
        self._products_planned = 0  # the blend's products end the session's plan
        blended = (blend_lists if lists else blend_ratings)(model, dataset, config, graph)
        if graph is not None and not lists:
            blended = with_social_epochs_if_better(
                blended, self._descent.best, dataset, config, graph
            )
        model, self.blend_weights = blended
        return model

    @property
    def _guesses_new_users(self) -> bool:
        """Whether a regression on friends' tastes serves the users with no history.

        For lists it beats the blend, whose test tells whether friends are of any use.
        """
        wanted = not can_blend(self.config, self.dataset) or self.blend_weights.get(SHORT_FRIENDS)
        return bool(wanted) and self._uses_friends and not self._has_history.all()

    def _social_term(self) -> SocialGradient | None:
        alpha = self.config.model.alpha
        if not self._uses_friends or alpha == 0:
            return None
        if pull := self._pull:
            return SocialGradient(lambda vectors: pull.gradient(vectors).mul_(alpha), lambda: alpha)
        return SocialGradient(self._exact_gradient, lambda: self._laplacian.degrees * (alpha / 2))

    def _exact_gradient(self, vectors: Tensor) -> Tensor:
        limit = self.config.limits.max_value
        if not vectors.abs().max() < limit:  # also true of NaN
            self._descent.diverged(
                f"a user's vector has reached limits.max_value ({limit:g})",
                " If the scores were still improving, raise limits.max_value instead.",
            )
        train, weight, laplacian = self.config.train, self.config.model.alpha / 2, self._laplacian
        if self.epoch % train.refresh:
            return laplacian.estimate(vectors, laplacian.centre(vectors)).mul_(weight)
        if not self._products_planned:
            products = max(len(range(self.epoch, train.epochs, train.refresh)), 1)
            may_stop = train.patience is not None and len(self.dataset.validation) > 0
            if train.optimizer == "als" and train.patience is not None:
                products, may_stop = min(products, ALS_PRODUCTS), False
            self._graph().plan(laplacian.columns, products, may_stop)
            self._products_planned = products
        self._products_planned -= 1
        return torch.from_numpy(laplacian.product(self._graph(), vectors) * weight).to(vectors)

    def _new_laplacian(self) -> Laplacian:
        config = self.config
        estimates = config.train.refresh > 1 or config.train.optimizer == "als"  # needs degrees
        return Laplacian(config, config.model.factors, estimates, random_start=True)

    def _guess_new_users(self, best: Tables) -> tuple[Tensor, np.ndarray]:
        """Rows for the users with no history, and for whom those rest on friends."""
        config = self.config
        if self._pull:
            return self._pull.guess(best.users)
        if not (config.split.new_users or config.data.users):
            # The few whom the split left with nothing are not worth another secure product. The
            # blend or the social term has already moved those with friends toward them.
            start = self._descent.objective.initial(config.seed).users
            return best.users, (best.users != start).any(dim=1).numpy()
        graph = self._graph()
        sources = self._has_history & graph.linked
        if not sources.any() or not (graph.linked & ~sources).any():
            return best.users, np.zeros_like(sources)
        width = config.model.factors
        width = min(width, BLEND_CODE_WIDTH) if config.model.blend else width
        codes = taste_codes(best.users.numpy(), best.items.numpy(), sources, width)
        features, has_friends = exact_features(graph, codes, sources, config.model.hops)
        return FriendPrior(features, sources).guess(best.users), has_friends
