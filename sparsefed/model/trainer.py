"""The rating party's trainer."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
from torch import Tensor

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.data.user_ids import IdRule
from sparsefed.model.blend.evidence import can_blend
from sparsefed.model.blend.lists import SHORT_FRIENDS, beside_guesses, blend_lists
from sparsefed.model.blend.ratings import blend_ratings
from sparsefed.model.blend.social_epochs import with_social_epochs_if_better
from sparsefed.model.fitting.als import make_descent
from sparsefed.model.fitting.assembly import assemble, give_rows
from sparsefed.model.fitting.descent import SocialGradient
from sparsefed.model.fitting.objectives import Tables
from sparsefed.model.fitting.threads import threads_for
from sparsefed.model.modes import mode_of
from sparsefed.model.newcomers.friends import exact_features, taste_codes
from sparsefed.model.newcomers.prior import FriendPrior
from sparsefed.model.newcomers.reader import TallyReader
from sparsefed.model.release import Release
from sparsefed.model.saved import Model
from sparsefed.model.social_term import SecureSocialTerm
from sparsefed.model.social_term.schedule import Schedule
from sparsefed.party.graph import Graph
from sparsefed.progress import bar

BLEND_CODE_WIDTH = 48  # of the taste codes for new users' lists, where the vectors are wide


class SoRecTrainer:
    """Trains matrix factorisation with the help of links that stay with the social party.

    ``SoRecTrainer(config).fit()`` loads and splits the ratings, connects, trains and returns the
    model. ``config`` is anything that ``load_config`` takes. To watch each epoch::

        with SoRecTrainer(config) as trainer:
            while not trainer.done:
                print(trainer.step())
            model = trainer.finish()

    The gradients of the ratings' loss are computed here, in torch. All that rests on the links
    comes through ``social_term``.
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
            config = mode_of(config).pinned_settings()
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
        """After ``finish``: each blended part's weight, or for ratings its gain. 0 is left out."""
        self.social_term: SecureSocialTerm | None = None
        """Makes every exact product, the blend's too. None without an exact release."""
        if self.mode.opens_products:
            ids = dataset.users.ids if graph is None else None
            self.social_term = SecureSocialTerm(config, ids, graph=graph, lazy=True)
        with threads_for(dataset, config):
            self._descent = make_descent(dataset, config)
        self._has_history = self._descent.objective.has_history.numpy()
        self._schedule = self._new_schedule()
        self._stored_sums = self.mode.stored_sums(self._has_history)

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
            return self._descent.step(self._social_gradient())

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
        model, self.reader = self.mode.with_friend_lists(model, self.dataset, self.release)
        return model

    def state(self) -> dict[str, np.ndarray]:
        """A copy of the training state, for ``restore``."""
        return self._descent.state() | self._schedule.state()

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state`` bit for bit. ``train.epochs`` may have grown since."""
        schedule, model = self._new_schedule(), self.config.model
        if self.social_term is not None and model.alpha and state.get("epoch"):
            schedule.restore(state, len(self.dataset.users), model.factors)
        with threads_for(self.dataset, self.config):
            self._descent.restore(state)
        self._schedule = schedule

    def close(self) -> None:
        """End the session with the social party, if this trainer opened it."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self.social_term is not None:
            self.social_term.__exit__(*error)

    def _new_schedule(self) -> Schedule:
        return Schedule.for_trainer(self.config, has_validation=len(self.dataset.validation) > 0)

    def _social_gradient(self) -> SocialGradient | None:
        """What the links add to each epoch's gradient, if anything."""
        alpha = self.config.model.alpha
        if alpha == 0:
            return None
        if (stored := self._stored_sums) is not None:
            return SocialGradient(lambda users: stored.gradient(users).mul_(alpha), lambda: alpha)
        if self.social_term is None:
            return None
        return SocialGradient(self._exact_gradient, lambda: self._schedule.degrees * (alpha / 2))

    def _exact_gradient(self, vectors: Tensor) -> Tensor:
        assert self.social_term is not None
        limit = self.config.limits.max_value
        if not vectors.abs().max() < limit:  # also true of NaN
            self._descent.diverged(
                f"a user's vector has reached limits.max_value ({limit:g})",
                " If the scores were still improving, raise limits.max_value instead.",
            )
        self._schedule.go_to(self.epoch)  # also after a resume, or a step that failed
        return self.social_term.gradient(vectors, self._schedule)

    def _blend(self, model: Model) -> Model:
        config, dataset = self.config, self.dataset
        fits = can_blend(config, dataset)
        social = self.social_term if fits else None
        if config.model.feedback == "implicit" and config.model.blend:  # a part needs no fitting
            model, self.blend_weights = blend_lists(model, dataset, social)
        elif fits:
            blended = blend_ratings(model, dataset, config, social)
            if social is not None:
                best = self._descent.best
                blended = with_social_epochs_if_better(blended, best, dataset, config, social)
            model, self.blend_weights = blended
        return model

    @property
    def _guesses_new_users(self) -> bool:
        """Whether a regression on friends' tastes serves the users with no history.

        For lists it beats the blend, whose test tells whether friends are of any use.
        """
        wanted = not can_blend(self.config, self.dataset) or self.blend_weights.get(SHORT_FRIENDS)
        return bool(wanted) and self.mode.has_social_term and not self._has_history.all()

    def _guess_new_users(self, best: Tables) -> tuple[Tensor, np.ndarray]:
        """Rows for the users with no history, and for whom those rest on friends."""
        config, social = self.config, self.social_term
        if self._stored_sums is not None:
            return self._stored_sums.guess(best.users)
        assert social is not None
        if not (config.split.new_users or config.data.users):
            # The few whom the split left with nothing are not worth another secure product. The
            # blend or the social term has already moved those with friends toward them.
            start = self._descent.objective.initial(config.seed).users
            return best.users, (best.users != start).any(dim=1).numpy()
        sources = self._has_history & social.linked
        if not sources.any() or not (social.linked & ~sources).any():
            return best.users, np.zeros_like(sources)
        width = config.model.factors
        width = min(width, BLEND_CODE_WIDTH) if config.model.blend else width
        codes = taste_codes(best.users.numpy(), best.items.numpy(), sources, width)
        sums = partial(social.array_sums, scaled=False)  # the codes are of size 1 already
        features, has_friends = exact_features(sums, codes, sources, config.model.hops)
        return FriendPrior(features, sources).guess(best.users), has_friends
