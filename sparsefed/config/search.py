"""The keys under ``compare`` and ``tune``."""

from pydantic import Field, PositiveFloat

from sparsefed.config.section import Section


class CompareConfig(Section):
    seeds: int = Field(3, ge=1)
    """How many seeded splits each model is trained on, counting up from `seed`."""
    folds: int | None = Field(None, ge=2)
    """Cross-validate over this many folds, in place of `seeds` and `split.test`."""
    trials: int = Field(18, ge=1)
    """The most settings tried on validation, for each model and seed. 1 keeps the config's."""
    epochs: int | None = Field(None, ge=1)
    """The most epochs for a trial that keeps improving. `null` is ten times `train.epochs`."""
    secure_seeds: int = Field(1, ge=0)
    """With both files here, how many seeds of the social model run under a real protocol."""
    protocols: list[str] = []  # noqa: RUF012 (pydantic copies defaults)
    """Train the social model securely under each of these, such as `[ins,sen]`, in place of
    `protocol.name`, and print the paper's table of scores and costs."""
    epsilons: list[PositiveFloat] = []  # noqa: RUF012 (pydantic copies defaults)
    """Also score a private release at each of these, such as `[1, 2, 4, 8]`. Needs both files."""


class TuneConfig(Section):
    trials: int = Field(30, ge=1)
    """How many settings are tried. The first is the config's own."""
