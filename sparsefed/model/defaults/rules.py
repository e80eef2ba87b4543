"""Settings by rule, from the sizes and the spectrum of the training part.

The same rules serve every data set. Their constants were chosen on the validation parts of
Epinions, FilmTrust, Last.fm and the demo set.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.controls.baselines import bias_penalties, bias_residuals
from sparsefed.model.fitting.objectives import rating_unit

ALPHA, BETA, RATE = "model.alpha", "model.beta", "train.learning_rate"
BIASES, UNOBSERVED = "model.biases", "model.unobserved_weight"
PENALTIES = ("model.user_bias_penalty", "model.item_bias_penalty")
Values = dict[str, float]

# Factors are the power of two nearest to √ratings / divisor, from fewest to most.
_WIDTHS = {"implicit": (2, 16, 256), "explicit": (24, 16, 64)}
_MOST_PARAMETERS = 1 << 26  # 256 MB for each copy of the vectors
_COLUMNS_AN_EPOCH = 64  # that the social term opens under ALS, on average


def form_by_rule(config: Config, dataset: Dataset) -> dict[str, Any]:
    """The optimiser, and for ALS the model's form. Adam and gradient descent keep the paper's."""
    model, ratings = config.model, predicts_ratings(config)
    # A given β was tuned for the paper's model, unless biases are asked for beside it.
    unbiased = ratings and not model.biases and (config.gives(BIASES) or config.gives(BETA))
    optimizer = "adam" if config.gives(RATE) or unbiased else "als"
    if config.gives("train.optimizer"):
        optimizer = config.train.optimizer
    if optimizer != "als":
        return {"train.optimizer": optimizer}
    factors = model.factors if config.gives("model.factors") else _factors(config, dataset)
    return {
        "train.optimizer": optimizer,
        "train.refresh": math.ceil(factors / _COLUMNS_AN_EPOCH),
        "model.factors": factors,
        BIASES: ratings,
    }


def numbers_by_rule(config: Config, dataset: Dataset, is_social: bool) -> Values:
    """Starting values. β stays below the largest singular value of what the vectors fit.

    Past that value, the best vectors are 0. ``is_social`` is whether the social term is used.
    """
    als = config.train.optimizer == "als"
    if not predicts_ratings(config):
        most = _spectral_norm(dataset, np.ones(len(dataset.train))) / 6
        weight, beta = (
            _list_weights(config, dataset) if als else (config.model.unobserved_weight, 4)
        )
        return {ALPHA: min(beta, most) / 80, BETA: min(beta, most), RATE: 0.03, UNOBSERVED: weight}
    if not config.model.biases:
        # β pulls every score toward 0, so it is small. Small steps let a lone model stop in time,
        # which ALS cannot.
        return {ALPHA: 2.0, BETA: 2 if als else 0.1, RATE: 0.03 if is_social else 0.01}
    errors = bias_residuals(dataset) / rating_unit(dataset.scale)
    beta = min(15 * float(errors.std()), _spectral_norm(dataset, errors) / 2)
    penalties = dict(zip(PENALTIES, bias_penalties(dataset), strict=True))
    return {ALPHA: 1.0, BETA: max(beta, 0.1), RATE: 0.06, **penalties}


def stable_rate(config: Config, dataset: Dataset, values: Values) -> float:
    """A rate below 2 / the loss's largest curvature, where gradient descent would diverge."""
    train, model = dataset.train, config.model
    busiest = float(np.bincount(train.user).max() + np.bincount(train.item).max())
    if model.feedback == "implicit":
        curvature = 3 * _spectral_norm(dataset, np.ones(len(train)))
        pairs = model.unobserved_weight * (len(dataset.users) + len(dataset.items))
        curvature += model.biases * (busiest + pairs)
    else:  # without biases, a vector's squared length is about the size of a rating
        size = np.abs(train.value).mean(dtype=np.float64) / rating_unit(dataset.scale)
        curvature = busiest * (1 if model.biases else max(float(size), 1))
    return 1.55 / (curvature + values[BETA] + model.biases * max(values[key] for key in PENALTIES))


def safe_alpha(config: Config, dataset: Dataset, values: Values) -> float:
    """α, lowered to where the social term cannot make training diverge."""
    alpha = values[ALPHA]
    if config.train.optimizer == "gd":  # the term's curvature is about α/2 × the largest degree
        degree = min(config.limits.max_degree, 2 * len(dataset.users))
        alpha = min(alpha, 1 / (values[RATE] * degree))
    if not config.model.symmetrize and predicts_ratings(config) and not config.model.biases:
        # The directed formula shifts the scores of users whose links mostly go one way.
        alpha = min(alpha, 1) / 10
    return alpha


def _factors(config: Config, dataset: Dataset) -> int:
    divisor, fewest, most = _WIDTHS[config.model.feedback]
    wanted = round(math.log2(math.sqrt(len(dataset.train)) / divisor))
    room = math.floor(math.log2(_MOST_PARAMETERS / (len(dataset.users) + len(dataset.items))))
    return int(np.clip(2.0 ** min(wanted, room), fewest, most))


def _list_weights(config: Config, dataset: Dataset) -> tuple[float, float]:
    """The untouched items' weight and β. Both rise as the training matrix fills up."""
    cells, weight = len(dataset.users) * len(dataset.items), config.model.unobserved_weight
    if not config.gives(UNOBSERVED):
        weight = float(np.clip(1.1 * math.sqrt(len(dataset.train) / cells), 0.02, 0.3))
    return weight, 2.4 * math.sqrt(len(dataset.train) / math.sqrt(cells)) * weight**0.25


def _spectral_norm(dataset: Dataset, values: np.ndarray) -> float:
    """The largest singular value of the training part's matrix, to a few per cent."""
    train, shape = dataset.train, (len(dataset.users), len(dataset.items))
    matrix = sparse.csr_array((values, (train.user, train.item)), shape)
    vector, size = np.random.default_rng(0).standard_normal(shape[1]), 0.0
    for _ in range(15):
        vector = matrix.T @ (matrix @ vector)
        size = math.sqrt(np.square(vector).sum())
        vector /= size or 1
    return math.sqrt(size)


def predicts_ratings(config: Config) -> bool:
    return config.model.feedback == "explicit"
