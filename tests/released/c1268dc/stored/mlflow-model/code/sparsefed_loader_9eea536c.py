"""The code that is copied into each MLflow model, and that MLflow calls to load it."""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

PACKAGE_ARCHIVE = "sparsefed.zip"
# Each may be a column of the input, for its row, or a parameter, for every row.
OPTIONS: dict[str, Any] = {"n": 10, "items": None, "history": None, "keep_seen": False}
_TYPES: dict[str, tuple[Any, str]] = {
    "n": ((Real,), "a whole number"),
    "items": ((list, tuple, np.ndarray), "a list of item ids"),
    "history": ((list, tuple, np.ndarray), "a list of item ids"),
    "keep_seen": ((bool, np.bool_), "true or false"),
}


class Predictor:
    def __init__(self, model: Any) -> None:
        self._model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Answer each row: with ``user`` and ``item`` a prediction, with ``user`` alone a list."""
        # A parameter cannot be null, so an empty list stands for one that is not given.
        common = OPTIONS | {name: value for name, value in (params or {}).items() if value != []}
        columns = [name for name in OPTIONS if name in model_input]
        if columns and len(model_input):
            rows = (model_input.iloc[[place]] for place in range(len(model_input)))
            parts = [self._answer(row, **common | _stated(row, columns)) for row in rows]
        else:
            parts = [self._answer(model_input, **common)]
        return np.concatenate(parts) if "item" in model_input else pd.concat(parts)

    def _answer(self, rows: Any, n: int, items: Any, history: Any, keep_seen: bool) -> Any:
        model, users = self._model, rows["user"]
        if history is not None and len(history):
            model = model.with_history(users.repeat(len(history)), list(history) * len(users))
        if "item" in rows:
            if items is not None:
                raise ValueError("`items` limits a list. Leave it out, or leave out `item`.")
            return model.predict(users, rows["item"]).astype("float64")
        lists = model.lists(users, int(n), items, keep_seen)
        answers = [(user or None, best, scores) for user, best, scores in lists]
        return pd.DataFrame(answers, users.index, ["user", "items", "scores"], dtype=object)


def _stated(row: Any, columns: list[str]) -> dict[str, Any]:
    """Return the options of a frame of one row, without those that are null."""
    stated = {}
    for name in columns:
        value, (types, wanted) = row[name].iloc[0], _TYPES[name]
        if isinstance(value, str):  # as in a CSV
            with suppress(ValueError):
                value = json.loads(value)
        if isinstance(value, types) and (name != "n" or value % 1 == 0):
            stated[name] = value
        elif pd.isna(value) is not True:
            raise ValueError(f"`{name}` must be {wanted}.")
    return stated


def _load_pyfunc(data_path: str) -> Predictor:
    """Load with the installed sparsefed, or if that is missing or too old, with our own copy."""
    with suppress(Exception):  # a damaged model fails again below
        model = import_module("sparsefed.model.saved").load_model(data_path)
        if hasattr(model, "lists"):
            return Predictor(model)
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
