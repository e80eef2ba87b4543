"""The keys under ``tracking``."""

import os
from typing import Self

from pydantic import Field, model_validator

from sparsefed.config.section import Section

DEFAULT_URI = "sqlite:///mlflow.db"
VARIABLES = {"uri": "MLFLOW_TRACKING_URI", "experiment": "MLFLOW_EXPERIMENT_NAME"}


class TrackingConfig(Section):
    uri: str | None = Field(DEFAULT_URI, min_length=1, repr=False)
    """MLflow's store. Left out, `MLFLOW_TRACKING_URI` applies if set. `null` sends nothing."""
    experiment: str = Field("sparsefed", min_length=1)
    """The experiment for the runs. Left out, `MLFLOW_EXPERIMENT_NAME` applies if set."""
    run_name: str | None = Field(None, min_length=1)
    """The run's name in MLflow. `null` is the config's name and the model, as in `demo: ins`."""
    timeout: float = Field(10.0, gt=0)
    """The most seconds that a finished run waits for a silent tracking server."""

    @model_validator(mode="after")
    def _follow_the_environment(self) -> Self:
        for key, variable in VARIABLES.items():
            if key not in self.model_fields_set and (value := os.environ.get(variable, "").strip()):
                self.__dict__[key] = value
        return self
