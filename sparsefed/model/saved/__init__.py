"""A trained model, which needs no torch. Stored MLflow models import ``load_model`` from here.

``arrays`` holds the numbers and scores rows, ``model`` answers by id, ``fold_in`` adds a history,
``file`` reads and writes model.npz, and ``series_model`` adds the users who are welcomed later.
"""

from os import PathLike
from pathlib import Path

from sparsefed.errors import DataError
from sparsefed.model.saved.arrays import Embeddings
from sparsefed.model.saved.file import MODEL_FILE, read_model
from sparsefed.model.saved.model import Model

__all__ = ["MODEL_FILE", "Embeddings", "Model", "load_model"]


def load_model(folder: str | PathLike[str]) -> Model:
    """Load the model of a run's folder, or of a folder that ``Model.save`` wrote.

    A private run's model also serves all whom its series has welcomed, or welcomes later.
    A missing or damaged file raises ``DataError``.
    """
    root = Path(folder).expanduser()
    in_run = root / "model" / MODEL_FILE
    path = next((place for place in (in_run, root / MODEL_FILE, root) if place.is_file()), None)
    if path is None:
        raise DataError(
            f"{root}: there is no saved model here. Give the folder of a finished run; "
            "`sparsefed train --resume` finishes an interrupted one."
        )
    model = Model.of(read_model(path))
    if path != in_run or model.friends is None:
        return model
    from sparsefed.model.saved.series_model import following  # it imports the series' store

    return following(model, root)
