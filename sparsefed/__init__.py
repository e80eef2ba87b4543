"""Two companies train one social recommender, and neither hands over its data.

The names in ``__all__`` are the public interface. Everything else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from sparsefed.errors import (
    ConfigError,
    DataError,
    InputError,
    LimitError,
    PeerError,
    SparsefedError,
    TrainingError,
)

if TYPE_CHECKING:
    from sparsefed.config.load import load_config
    from sparsefed.jobs.compare.run import compare
    from sparsefed.jobs.forget import forget
    from sparsefed.jobs.train.run import train
    from sparsefed.jobs.welcome import welcome
    from sparsefed.model.saved import load_model
    from sparsefed.model.social_term import SecureSocialTerm
    from sparsefed.model.trainer import SoRecTrainer

__version__ = "0.1.0"

# Imported on first use, so that commands start at once and the social party loads no torch.
_HOMES = {
    "load_config": "sparsefed.config.load",
    "train": "sparsefed.jobs.train.run",
    "compare": "sparsefed.jobs.compare.run",
    "welcome": "sparsefed.jobs.welcome",
    "forget": "sparsefed.jobs.forget",
    "load_model": "sparsefed.model.saved",
    "SoRecTrainer": "sparsefed.model.trainer",
    "SecureSocialTerm": "sparsefed.model.social_term",
}

__all__ = [
    "ConfigError",
    "DataError",
    "InputError",
    "LimitError",
    "PeerError",
    "SecureSocialTerm",
    "SoRecTrainer",
    "SparsefedError",
    "TrainingError",
    "compare",
    "forget",
    "load_config",
    "load_model",
    "train",
    "welcome",
]


if not TYPE_CHECKING:  # a checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'sparsefed' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
