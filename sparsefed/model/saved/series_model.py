"""The model of a private run, which also serves the users whom its series welcomes later."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.model.saved.model import Model
from sparsefed.model.welcomed import WelcomedUsers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesModel(Model):
    """Looks in the series' store, in each call, for any user who has no vector here."""

    welcomed: WelcomedUsers

    def as_loaded(self) -> Model:
        """The same arrays, as a model that never looks in the store."""
        return Model.of(self)

    def knowing(self, names: list[str]) -> Self:
        """This model, or a copy with any of these evened-out ids that have been welcomed since."""
        lacking = np.flatnonzero(~self.has_own_vector(self.users.ids.rows(names))).tolist()
        if not lacking:
            return self
        return self.with_newcomers(self.welcomed([names[at] for at in lacking]))


def following(model: Model, run: Path) -> Model:
    """``model`` with the users of the run's series, if the run has one that we may read."""
    welcomed = WelcomedUsers.of(run, model.users.vectors, model.users.biases)
    if welcomed is None:
        return model
    if model.feedback == "explicit":
        model = _telling_vectors_apart(model, welcomed.reader.vectors)
    return SeriesModel.of(model.with_newcomers(welcomed(None)), welcomed=welcomed)


def _telling_vectors_apart(model: Model, class_vectors: np.ndarray) -> Model:
    """Mark only those vectors as the friends' that are a mix of the taste classes' vectors.

    A released model of ratings does not say which they are, and is read as if all were.
    """
    assert model.friends is not None
    friends = model.friends
    mixed = friends.mix @ class_vectors
    is_mix = np.isclose(model.users.vectors[friends.rows], mixed, atol=1e-5).all(axis=1)
    return replace(model, friends=replace(friends, gave_vector=friends.gave_vector & is_mix))
