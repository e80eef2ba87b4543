"""The whole config."""

from dataclasses import dataclass, field
from typing import Self

from pydantic import Field, PrivateAttr, model_validator

from sparsefed.config.data import DataConfig, SplitConfig
from sparsefed.config.model import ModelConfig, TrainConfig, keep_older_run_as_it_was
from sparsefed.config.peer import PeerConfig, PolicyConfig, PrivacyConfig
from sparsefed.config.protocol import ComputeConfig, LimitsConfig, ProtocolConfig
from sparsefed.config.search import CompareConfig, TuneConfig
from sparsefed.config.section import Section
from sparsefed.config.tracking import TrackingConfig


@dataclass(frozen=True)
class _Origin:
    """Where a config came from. Two configs with equal keys are equal, whatever their origin."""

    name: str | None = field(default=None, compare=False)


class Config(Section):
    data: DataConfig = Field(default_factory=DataConfig)
    split: SplitConfig = Field(default_factory=SplitConfig)
    model: ModelConfig = Field(default_factory=ModelConfig)
    train: TrainConfig = Field(default_factory=TrainConfig)
    protocol: ProtocolConfig = Field(default_factory=ProtocolConfig)
    limits: LimitsConfig = Field(default_factory=LimitsConfig)
    privacy: PrivacyConfig = Field(default_factory=PrivacyConfig)
    peer: PeerConfig = Field(default_factory=PeerConfig)
    policy: PolicyConfig = Field(default_factory=PolicyConfig)
    compute: ComputeConfig = Field(default_factory=ComputeConfig)
    tracking: TrackingConfig = Field(default_factory=TrackingConfig)
    compare: CompareConfig = Field(default_factory=CompareConfig)
    tune: TuneConfig = Field(default_factory=TuneConfig)
    seed: int = Field(0, ge=0)
    """Drives splits and initial values. Never keys, masks or privacy noise."""

    _origin: _Origin = PrivateAttr(_Origin())

    @property
    def name(self) -> str | None:
        """The shipped config's name, or the file's without its ending. A mapping has none."""
        return self._origin.name

    def named(self, name: str | None) -> Self:
        """A copy that has this ``name``."""
        copy = self.model_copy()
        copy._origin = _Origin(name)
        return copy

    def gives(self, key: str) -> bool:
        """Whether the dotted ``key`` was given, and not left to its default."""
        section, _, name = key.rpartition(".")
        return name in (getattr(self, section) if section else self).model_fields_set

    @model_validator(mode="after")
    def _older_run(self) -> Self:
        keep_older_run_as_it_was(self)
        return self
