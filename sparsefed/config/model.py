"""The keys under ``model`` and ``train``."""

from typing import Literal

from pydantic import Field

from sparsefed.config.section import Section

MAX_FACTORS = 1024


class ModelConfig(Section):
    kind: Literal["sorec", "mf"] = "sorec"
    """`mf` is plain matrix factorisation, with no social party."""
    feedback: Literal["explicit", "implicit"] = "explicit"
    """`explicit` predicts ratings; `implicit` ranks items by who touched what."""
    factors: int = Field(20, ge=1, le=MAX_FACTORS)
    """The length of a user's or an item's vector."""
    alpha: float = Field(5.0, ge=0)
    """The weight of the social term."""
    beta: float = Field(0.1, ge=0)
    """The weight of the L2 penalty on the vectors."""
    biases: bool = False
    """Add a global mean and a bias for each user and item."""
    symmetrize: bool = True
    """Use (S + Sᵀ)/2. `false` gives the paper's formula on the directed graph."""


class TrainConfig(Section):
    epochs: int = Field(100, ge=1)
    """The most epochs to run."""
    patience: int | None = Field(10, ge=1)
    """Stop after this many epochs without a better validation score. `null` runs every epoch."""
    learning_rate: float = Field(0.03, gt=0)
    """The optimiser's step size."""
    optimizer: Literal["adam", "gd"] = "adam"
    """`gd` is the paper's gradient descent."""
