"""The keys under ``tracking``."""

from sparsefed.config.section import Section


class TrackingConfig(Section):
    uri: str = "sqlite:///mlflow.db"
    """Any MLflow tracking URI."""
    experiment: str = "sparsefed"
    """The MLflow experiment that runs are filed under."""
