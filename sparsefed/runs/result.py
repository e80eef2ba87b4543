"""What a finished training reports."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sparsefed.runs.folder import RESULT
from sparsefed.runs.formats import parse_json

if TYPE_CHECKING:
    from sparsefed.model.saved import Model

_KEYS = ("data", "metrics", "cost", "best_epoch", "mlflow_run_id")
_OPTIONAL = ("baselines", "privacy", "paillier_path")  # a stored result may lack these


@dataclass(frozen=True)
class Result:
    """The content of ``result.json``, and the run's folder."""

    folder: Path
    data: dict[str, int]
    metrics: dict[str, float]
    cost: dict[str, float]
    best_epoch: int
    mlflow_run_id: str
    baselines: dict[str, float] = field(default_factory=dict)
    privacy: dict[str, Any] = field(default_factory=dict)
    paillier_path: str | None = None
    """How the rating party computed with Paillier values, if it did: "lanes" or "gmp"."""

    def load_model(self) -> "Model":
        from sparsefed.model.saved import load_model

        return load_model(self.folder)

    def as_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in (*_KEYS, *_OPTIONAL)}

    @classmethod
    def load(cls, folder: Path) -> Self:
        stored = parse_json((folder / RESULT).read_bytes(), folder / RESULT, *_KEYS)
        return cls(folder, **{key: stored[key] for key in (*_KEYS, *_OPTIONAL) if key in stored})
