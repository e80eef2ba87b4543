"""The keys under ``model`` and ``train``."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sparsefed.config.section import Section

MAX_FACTORS = 1024
MAX_GROUPS = 256

# Left out, these are chosen when a training starts. The first ones give the model its form.
FORM_KEYS = (
    "train.optimizer",
    "model.biases",
    "model.factors",
    "model.unobserved_weight",
    "train.refresh",
)
CHOSEN_KEYS = (
    *FORM_KEYS,
    "model.alpha",
    "model.beta",
    "train.learning_rate",
    "model.user_bias_penalty",
    "model.item_bias_penalty",
)
# Until then, and where there are no ratings to choose from, they follow the kind of model.
_WITH_BIASES = {"beta": 15.0}
_IMPLICIT = {"alpha": 0.05, "beta": 4.0}
_GRADIENT_DESCENT = {"learning_rate": 3e-4}
# These are on by default, and off in a run that was stored before they existed.
LATER_SWITCHES = ("train.past_plateau", "model.blend", "data.mend_phones")
# A run's config names every key of its day, so these tell it from one that a user wrote.
_IN_EVERY_RUN = {"kind", "feedback", "factors", "hops", "release_factors", "symmetrize"}


def _fill_unset(section: Section, defaults: dict[str, Any]) -> None:
    """Set the keys that the user left out. They stay unset, so a later override can move them."""
    for key in defaults.keys() - section.model_fields_set:
        section.__dict__[key] = defaults[key]


def keep_older_run_as_it_was(config: Any) -> None:
    """Turn off each of ``LATER_SWITCHES`` that a run's stored config lacks."""
    if config.model.model_fields_set >= _IN_EVERY_RUN:
        for section, name in (key.split(".") for key in LATER_SWITCHES):
            _fill_unset(getattr(config, section), {name: False})


class ModelConfig(Section):
    kind: Literal["sorec", "mf"] = "sorec"
    """`mf` trains the same model with no graph and no social party. With `biases` and `blend` off
    too, that is plain MF."""
    feedback: Literal["explicit", "implicit"] = "explicit"
    """`explicit` predicts ratings; `implicit` ranks items by who touched what."""
    factors: int = Field(20, ge=1, le=MAX_FACTORS)
    """The length of a user's or an item's vector."""
    alpha: float = Field(5.0, ge=0)
    """The weight of the social term."""
    beta: float = Field(0.1, ge=0)
    """The L2 penalty on the vectors."""
    biases: bool = False
    """Add a global mean and a bias for each user and item."""
    user_bias_penalty: float = Field(10.0, ge=0)
    """The L2 penalty on users' biases."""
    item_bias_penalty: float = Field(3.0, ge=0)
    """The same for items' biases."""
    unobserved_weight: float = Field(0.1, gt=0, le=1)
    """For implicit feedback, how much an untouched item counts beside a touched one."""
    confidence: float = Field(0.0, ge=0, le=1e6)
    """For implicit feedback, a touch weighs 1 + this × ln(1 + its count). 0 ignores counts."""
    blend: bool = True
    """After training, add what friends like to each vector, as far as that validates."""
    hops: int = Field(1, ge=1, le=2)
    """Under an exact release, 2 also draws on friends of friends."""
    groups: int | None = Field(None, ge=2, le=MAX_GROUPS)
    """The taste groups of a private release. `null` chooses from ε and the number of users."""
    release_factors: int | None = Field(None, ge=1, le=MAX_FACTORS)
    """Has no effect: `groups` sets the width of a private release."""
    symmetrize: bool = True
    """Use (S + Sᵀ)/2. `false` gives the paper's formula on the directed graph."""

    @model_validator(mode="after")
    def _dependent_defaults(self) -> Self:
        if self.feedback == "implicit":
            _fill_unset(self, _IMPLICIT)
        elif self.biases:
            _fill_unset(self, _WITH_BIASES)
        return self


class TrainConfig(Section):
    epochs: int = Field(100, ge=1)
    """The most epochs to run."""
    patience: int | None = Field(10, ge=1)
    """Stop this long after the best validation epoch, or once `als` settles. `null` never does."""
    past_plateau: bool = True
    """Keep `patience` from ending a training of ratings while its vectors are still small."""
    learning_rate: float = Field(0.03, gt=0)
    """The step size of `adam` and `gd`."""
    optimizer: Literal["als", "adam", "gd"] = "adam"
    """`als` is alternating least squares, and `gd` is the paper's gradient descent."""
    refresh: int = Field(1, ge=1)
    """Epochs between secure products of the social term. 1 is the paper's work flow."""

    @model_validator(mode="after")
    def _dependent_defaults(self) -> Self:
        if self.optimizer == "gd":
            _fill_unset(self, _GRADIENT_DESCENT)
        return self
