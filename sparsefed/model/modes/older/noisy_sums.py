"""A stored ``release.npz``: Gaussian-noised sums of friends' tastes. Read, and never drawn."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from sparsefed.archive import checked, read_archive, write_archive
from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.data.vocabulary import fingerprint
from sparsefed.errors import ConfigError
from sparsefed.model.controls.shuffle import shuffled_rows

if TYPE_CHECKING:
    from torch import Tensor

SUMS_FILE = "release.npz"
TRUSTED_SIGNAL = 2.0  # a sum is half trusted where it is this many times as long as noise alone
LANDMARKS = 64


@dataclass(frozen=True)
class _Facts:
    """What the file holds beside its arrays."""

    noise_std: float
    epsilon: float
    delta: float
    training_digest: str


@dataclass(frozen=True, eq=False, repr=False)
class NoisySums:
    """What the social party opened. Anything computed from it costs no more privacy."""

    sums: np.ndarray
    """For each user, the noisy sum of its friends' taste codes."""
    noise_std: float
    linked: np.ndarray
    epsilon: float
    delta: float
    training_digest: str
    """Names the users and the training part that the taste codes were computed from."""
    epsilon_left = None

    @property
    def fixed(self) -> dict[str, float]:
        """The settings that a run which reuses this release cannot change."""
        return {"privacy.epsilon": self.epsilon, "privacy.delta": self.delta}

    def settings_for(self, config: Config, dataset: Dataset) -> Config:
        """Pin the defaults, which suit these sums, and turn off the blend, which needs products."""
        self.split_for(config, dataset)
        defaults = {key: flatten(config)[key] for key in CHOSEN_KEYS}
        return load_config(config, defaults | {"model.blend": False})

    def split_for(self, config: Config, dataset: Dataset) -> Dataset:
        """Refuse another split, whose held-out ratings may have shaped the release."""
        if self.training_digest != _training_digest(dataset):
            raise ConfigError(
                "privacy.reuse: the stored release was computed from other training data, so it "
                "would leak held-out ratings into the scores. Use the `data`, `split` and `seed` "
                "of the run that made it, or leave privacy.reuse out to ask for a new release."
            )
        return dataset

    def shuffled(self, seed: int) -> Self:
        """The control in which every user gets someone else's friends."""
        return replace(self, sums=self.sums[shuffled_rows(self.linked, seed)])

    def save_into(self, run: Path) -> None:
        facts = {
            "noise_std": self.noise_std,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "training_digest": self.training_digest,
        }
        write_archive(run / SUMS_FILE, facts, {"sums": self.sums, "linked": self.linked})

    @classmethod
    def find(cls, path: Path) -> Self | None:
        """The release that ``path`` is, or that this folder holds."""
        file = path / SUMS_FILE if path.is_dir() else path
        return cls.load(file) if file.is_file() else None

    @classmethod
    def load(cls, file: Path) -> Self:
        with read_archive(file, "private release", _Facts) as (facts, arrays):
            sums = checked(arrays, "sums", [None, None])
            return cls(
                sums=sums,
                noise_std=float(facts.noise_std),
                linked=checked(arrays, "linked", [len(sums)], "b"),
                epsilon=float(facts.epsilon),
                delta=float(facts.delta),
                training_digest=facts.training_digest,
            )


class SumsRegression:
    """Draws each user's vector to what a regression on its noisy sum predicts."""

    def __init__(self, release: NoisySums, has_history: np.ndarray) -> None:
        from sparsefed.model.newcomers.friends import bumps
        from sparsefed.model.newcomers.prior import FriendPrior

        sums, self._linked = release.sums, release.linked
        noise = release.noise_std**2 * sums.shape[1] + 1e-12
        squares = (sums**2).sum(axis=1, keepdims=True)  # they stand in for the unknown degrees
        doubt = squares + TRUSTED_SIGNAL**2 * noise
        features = [
            sums / np.sqrt(squares + noise),
            sums * np.sqrt(squares) / doubt,
            bumps(sums / np.sqrt(doubt), has_history, LANDMARKS),
        ]
        self._prior = FriendPrior(np.hstack(features, dtype=np.float32), has_history)

    def gradient(self, users: "Tensor") -> "Tensor":
        return self._prior.gradient(users)

    def guess(self, users: "Tensor") -> tuple["Tensor", np.ndarray]:
        """A vector for every user, and for whom it rests on friends."""
        return self._prior.guess(users), self._linked


def _training_digest(dataset: Dataset) -> str:
    train = dataset.train
    return fingerprint(dataset.users, dataset.items, train.user, train.item, train.value)
