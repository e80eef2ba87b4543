"""The code that is copied into each MLflow model, and that MLflow calls to load it."""

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

PACKAGE_ARCHIVE = "sparsefed.zip"
LIST_LENGTH = 10


class Predictor:
    def __init__(self, model: Any) -> None:
        self._model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Answer each row: with ``user`` and ``item`` a prediction, with ``user`` alone a list."""
        users = model_input["user"]
        if "item" in model_input:
            return self._model.predict(users, model_input["item"]).astype("float64")
        import pandas as pd

        lists = self._model.lists(users, (params or {}).get("n", LIST_LENGTH))
        rows = [(user or None, items, scores) for user, items, scores in lists]
        return pd.DataFrame(rows, users.index, ["user", "items", "scores"], dtype=object)


def _load_pyfunc(data_path: str) -> Predictor:
    try:
        saved = import_module("sparsefed.model.saved")
    except ImportError:
        saved = None
    if saved is not None and hasattr(saved.Model, "lists"):
        return Predictor(saved.load_model(data_path))
    return Predictor(_carried_load_model()(data_path))


def _carried_load_model() -> Callable[[str], Any]:
    """Import the source that came with the model. An older sparsefed then gets its name back."""
    older = {name: sys.modules.pop(name) for name in _package_modules()}
    archive = str(Path(__file__).with_name(PACKAGE_ARCHIVE))
    sys.path.insert(0, archive)
    try:
        return import_module("sparsefed.model.saved").load_model
    finally:
        sys.path.remove(archive)
        if older:
            for name in _package_modules():
                del sys.modules[name]
            sys.modules.update(older)


def _package_modules() -> list[str]:
    return [name for name in list(sys.modules) if name.partition(".")[0] == "sparsefed"]
