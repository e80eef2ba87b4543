"""The keys under ``tracking``."""

from pydantic import Field

from sparsefed.config.section import Section

DEFAULT_URI = "sqlite:///mlflow.db"


class TrackingConfig(Section):
    uri: str | None = Field(DEFAULT_URI, min_length=1, repr=False)
    """Any MLflow tracking URI. `null` sends nothing to MLflow."""
    experiment: str = Field("sparsefed", min_length=1)
    """The MLflow experiment that runs are filed under."""
    timeout: float = Field(10.0, gt=0)
    """The most seconds that a finished run waits for a silent tracking server."""
