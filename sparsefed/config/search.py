"""The keys under ``compare`` and ``tune``."""

from pydantic import Field

from sparsefed.config.section import Section


class CompareConfig(Section):
    seeds: int = Field(3, ge=1)
    """How many seeded splits each model is trained on."""


class TuneConfig(Section):
    trials: int = Field(30, ge=1)
    """How many settings are tried."""
