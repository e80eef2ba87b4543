"""A few more epochs with the social term, for ratings on which friends' tastes prove to tell much.

The regression only adds to the users' vectors. The social term also lets the items' vectors learn
from friends, which is worth its secure products only where the graph is strong.
"""

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.blend.rating_features import FRIENDS_TASTES
from sparsefed.model.blend.ratings import blend_ratings
from sparsefed.model.fitting.als import AlternatingLeastSquares
from sparsefed.model.fitting.assembly import assemble
from sparsefed.model.fitting.descent import SocialGradient
from sparsefed.model.fitting.objectives import Tables
from sparsefed.model.metrics import rating_metrics
from sparsefed.model.saved import Model
from sparsefed.model.social_term import SecureSocialTerm

PULL = "friends' pull on the vectors"
STRONG_GAIN = 0.02  # the share of the squared error that friends' tastes must have removed
ALPHA = 1.0  # half or twice as much validates alike
EPOCHS = 2  # eight gain only a sixth more


def with_social_epochs_if_better(
    blended: tuple[Model, dict[str, float]],
    tables: Tables,
    dataset: Dataset,
    config: Config,
    social: SecureSocialTerm,
) -> tuple[Model, dict[str, float]]:
    """What ``blend_ratings`` made of ``tables``, or a better blend after the further epochs."""
    model, gains = blended
    unused = config.train.optimizer == "als" and config.model.alpha == 0
    if not unused or gains.get(FRIENDS_TASTES, 0) < STRONG_GAIN:
        return blended
    pulled, gains = blend_ratings(
        _with_social_epochs(tables, dataset, config, social), dataset, config, social
    )
    old, new = (rating_metrics(each, dataset, "validation")["rmse"] for each in (model, pulled))
    return (pulled, gains | {PULL: 1 - (new / old) ** 2}) if new < old else blended


def _with_social_epochs(
    tables: Tables, dataset: Dataset, config: Config, social: SecureSocialTerm
) -> Model:
    """The model of ``tables`` after ``EPOCHS`` more, each with one secure product."""
    descent = AlternatingLeastSquares(dataset, config)
    descent.tables = Tables(*(table.clone() for table in tables))
    known = descent.objective.active.numpy()
    degrees = torch.zeros(len(known), 1)

    def gradient(users: Tensor) -> Tensor:
        sums = social.array_sums(np.hstack([known, known * users.numpy()])) * known
        degrees.copy_(torch.from_numpy(sums[:, :1]))
        return ALPHA * (degrees * users - torch.from_numpy(sums[:, 1:]))

    for _ in range(EPOCHS):
        descent.step(SocialGradient(gradient, lambda: ALPHA * degrees))
    return assemble(dataset, descent.objective, descent.tables)
