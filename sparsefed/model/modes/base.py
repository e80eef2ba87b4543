"""What every mode can be asked. The answers here are those of a run that uses no links."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.release import Release
from sparsefed.party.graph import Cost

if TYPE_CHECKING:
    import numpy as np
    from pandas import DataFrame
    from torch import Tensor

    from sparsefed.model.newcomers.reader import TallyReader
    from sparsefed.model.saved import Model
    from sparsefed.party.rating.connection import HeadStart


@dataclass(frozen=True)
class Rehearsal:
    """What a trial with the social party showed. None is what does not apply, or is not shown."""

    peer: str | None = None
    """The social party's address, or "local". None if the mode needs no social party."""
    common_users: int | None = None
    epsilon_to_charge: float | None = None
    epsilon_left: float | None = None


class StoredSums(Protocol):
    """Sums over friends that were released earlier, and that stand in for secure products."""

    def gradient(self, users: "Tensor") -> "Tensor":
        """The social term's gradient, for α = 1."""

    def guess(self, users: "Tensor") -> tuple["Tensor", "np.ndarray"]:
        """A vector for every user, and for whom it rests on friends."""


class Mode:
    """How a run with ``config`` uses the links. ``mode_of`` chooses the subclass."""

    name: ClassVar[Literal["none", "exact", "private"]] = "none"
    """As ``result.json`` has it, under ``privacy.release``."""
    uses_links: ClassVar[bool] = False
    opens_products: ClassVar[bool] = False
    """Whether the trainer makes exact products with the links, and so takes a graph."""
    is_private: ClassVar[bool] = False
    """Whether the trainer takes a private release."""
    has_social_term: ClassVar[bool] = False
    """Whether ``model.alpha`` has any effect."""

    def __init__(self, config: Config) -> None:
        self.config = config

    # Settings

    def check_settings(self) -> None:
        """Refuse settings that this mode cannot run with, before any file is read or made."""

    def pinned_settings(self) -> Config:
        """The config, with what a reused release fixes of how the ratings are read."""
        return self.config

    def resolved(self, dataset: Dataset) -> Config:
        """The config, with the values that a training chooses for the keys left out."""
        from sparsefed.model.defaults.settings import resolve

        return resolve(self.config, dataset, self.opens_products)

    def trains_on_links(self, dataset: Dataset) -> bool:
        """Whether the links shape the vectors. Otherwise they come in after training, if at all."""
        return self.has_social_term and self.resolved(dataset).model.alpha > 0

    # The social party

    def head_start(self, links: "DataFrame | None") -> "HeadStart | None":
        """Start the social party early, if the training will hold a session with it."""
        return None

    def reused_release(self) -> Release | None:
        """The private release that ``privacy.reuse`` names, as it stands."""
        return None

    def release_for(
        self,
        dataset: Dataset,
        run: Path,
        links: "DataFrame | None" = None,
        on_cost: Callable[[Cost], None] | None = None,
        has_trained: bool = False,
    ) -> tuple[Dataset, Release | None]:
        """The private release for the run in the folder ``run``, and the split that goes with it.

        It is the run's stored one, or else is asked for and stored. A run that ``has_trained``
        cannot take a new one.
        """
        return dataset, None

    def rehearse(self, dataset: Dataset) -> Rehearsal:
        """Meet any refusal by the social party that a training would, and release nothing."""
        return Rehearsal()

    # Training

    def stored_sums(self, has_history: "np.ndarray") -> StoredSums | None:
        """What the social term rests on, where that is not a secure product."""
        return None

    def with_friend_lists(
        self, model: "Model", dataset: Dataset, release: Release | None
    ) -> tuple["Model", "TallyReader | None"]:
        """``model`` with the lists that tallies allow, and what reads later tallies for it."""
        return model, None

    # Reports

    @property
    def label(self) -> str:
        """A word for the model in names and tables: "mf", the protocol's name or "tallies"."""
        return "mf"

    def tags(self) -> dict[str, str]:
        """MLflow's columns ``protocol`` and ``epsilon``, as far as the config settles them."""
        return {"protocol": "none (mf)", "epsilon": "0"}

    def privacy_report(self, release: Release | None) -> dict[str, Any]:
        """The ``privacy`` part of ``result.json``."""
        return {"release": self.name, "epsilon": None, "epsilon_charged": 0.0, "epsilon_left": None}

    def describe_privacy(self, report: Mapping[str, Any]) -> str:
        """What a run with this ``privacy_report`` hid and gave away, in words."""
        return "no links were used"

    def describe_friends(self, report: Mapping[str, Any]) -> str | None:
        """What a ``privacy_report`` says of the worth of the links, in words, if anything."""
        return None

    def warnings(self, report: Mapping[str, Any]) -> list[str]:
        """What a run with this ``privacy_report`` should warn of."""
        return []

    def paillier_path(self) -> str | None:
        """How this process computes with Paillier values, if the mode has any."""
        return None

    def describe_work(self, products: int) -> str:
        """What a run's secure time and traffic were spent on, in words."""
        return "nothing"

    @property
    def _peer(self) -> str:
        return self.config.peer.address or "local"


class NoGraph(Mode):
    """``model.kind=mf``: the rating party trains alone."""
