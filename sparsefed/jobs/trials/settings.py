"""Reading and changing the settings that a search tries."""

import math
from operator import attrgetter
from typing import Any

from sparsefed.config.model import MAX_FACTORS
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.modes import mode_of

ALPHA, BETA, FACTORS = "model.alpha", "model.beta", "model.factors"
OPTIMIZER, RATE, EPOCHS = "train.optimizer", "train.learning_rate", "train.epochs"
UNOBSERVED_WEIGHT = "model.unobserved_weight"
BIAS_PENALTIES = ("model.user_bias_penalty", "model.item_bias_penalty")


def setting(config: Config, key: str) -> Any:
    """Return the value of a key such as ``model.beta``."""
    return attrgetter(key)(config)


def searched_keys(config: Config, dataset: Dataset) -> list[str]:
    """Return the numeric keys that matter to this kind of model, most important first."""
    mode = mode_of(config)
    config = mode.resolved(dataset)
    keys = [ALPHA, BETA] if mode.trains_on_links(dataset) else [BETA]
    if config.model.feedback == "implicit":
        keys.append(UNOBSERVED_WEIGHT)
    if config.train.optimizer != "als":
        keys.append(RATE)
    keys.append(FACTORS)
    if config.model.biases:
        keys.extend(BIAS_PENALTIES)
    return keys


def factor_range(config: Config) -> tuple[int, int]:
    """Return the fewest and most factors to try.

    The range is narrow, because secure products grow with the factors.
    """
    return math.ceil(config.model.factors / 2), min(2 * config.model.factors, MAX_FACTORS)


def rounded(key: str, value: float) -> float:
    """Return ``value`` to three digits, within what the key allows."""
    if key == FACTORS:
        return round(value)
    if key == UNOBSERVED_WEIGHT:
        value = min(value, 1.0)
    return float(f"{value:.3g}")
