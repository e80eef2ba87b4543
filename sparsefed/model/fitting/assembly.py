"""From the trained tables to a ``Model``."""

import numpy as np
import torch

from sparsefed.data.split import Dataset
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.fitting.objectives import Objective, Tables
from sparsefed.model.ranking import touched
from sparsefed.model.saved import Embeddings, Model


def assemble(dataset: Dataset, objective: Objective, tables: Tables) -> Model:
    """The model of ``tables``. Users and items with no training data get the unknown id's row."""
    users, items = (table.numpy() for table in tables)
    config = objective.config
    has_history = objective.has_history.numpy()
    item_counts = objective.train.item_counts.numpy()
    average_user = users[has_history].mean(axis=0, dtype=np.float64)
    average_item = objective.untrained_item(torch.from_numpy(items)).numpy()
    users = _with_unknown(users, has_history, average_user)
    items = _with_unknown(items, item_counts > 0, average_item)

    def side(ids: Vocabulary, table: np.ndarray, bias: int, unit: float) -> Embeddings:
        biases = table[:, bias] if config.biases else np.zeros(len(table), np.float32)
        return Embeddings(ids, table[:, : config.factors] * unit, biases * objective.unit)

    shape = len(dataset.users), len(dataset.items)
    return Model(
        feedback=config.feedback,
        users=side(dataset.users, users, -2, 1.0),
        items=side(dataset.items, items, -1, objective.unit),
        offset=objective.offset,
        scale=(float(dataset.scale[0]), float(dataset.scale[1])),
        personal=has_history.copy(),
        popularity=(item_counts / has_history.sum()).astype(np.float32),
        seen=touched(shape, dataset.train, dataset.validation, dataset.test, dataset.disliked),
    )


def give_rows(model: Model, objective: Objective, table: np.ndarray, users: np.ndarray) -> None:
    """Serve the marked ``users`` of a fresh ``model`` from their rows of ``table``."""
    rows = np.flatnonzero(users)
    model.users.vectors[rows] = table[rows, : objective.config.factors]
    if objective.config.biases:
        model.users.biases[rows] = table[rows, -2] * objective.unit
    model.personal[rows] = True


def _with_unknown(table: np.ndarray, trained: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    table = np.vstack([table, unknown.astype(np.float32)])
    table[:-1][~trained] = table[-1]
    return table
