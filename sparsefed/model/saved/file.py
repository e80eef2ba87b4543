"""Writing and reading model.npz."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sparsefed.archive import checked, read_archive, write_archive
from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.newcomers.friend_lists import FriendLists
from sparsefed.model.saved.arrays import Embeddings, ModelArrays

MODEL_FILE = "model.npz"


@dataclass(frozen=True)
class _Facts:
    """What the file holds beside its arrays."""

    users: list[str]
    items: list[str]
    feedback: str
    offset: float
    scale: list[float]
    id_rule: dict[str, Any] | None = None


def write_model(model: ModelArrays, path: Path) -> None:
    """Write the model in the oldest format whose readers would serve it rightly."""
    facts = {
        "feedback": model.feedback,
        "offset": model.offset,
        "scale": model.scale,
        "users": model.users.ids.ids,
        "items": model.items.ids.ids,
    }
    arrays = {
        "user_vectors": model.users.vectors,
        "user_biases": model.users.biases,
        "item_vectors": model.items.vectors,
        "item_biases": model.items.biases,
        "personal": model.personal,
        "popularity": model.popularity,
        "seen_starts": model.seen.indptr,
        "seen_items": model.seen.indices,
    }
    if model.friends is not None:  # a reader of format 1 would serve other lists
        facts["format"] = 2
        arrays |= model.friends.arrays()
    if not model.id_rule.is_plain:  # an older reader would not find the users
        facts |= {"format": 3, "id_rule": model.id_rule.as_dict()}
    if "mends_phones" in model.id_rule.as_dict():  # a reader of format 3 lacks that rule
        facts["format"] = 4
    write_archive(path, facts, arrays)


def read_model(path: Path) -> ModelArrays:
    """Read a model of any released format, and check each array's shape."""
    with read_archive(path, "model", _Facts) as (facts, arrays):
        users = _read_embeddings(facts.users, arrays, "user", None)
        items = _read_embeddings(facts.items, arrays, "item", users.vectors.shape[1])
        shape = len(users.ids), len(items.ids)
        columns = checked(arrays, "seen_items", [None], "i")
        starts = checked(arrays, "seen_starts", [shape[0] + 1], "i")
        seen = sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape=shape)
        seen.check_format()
        low, high = facts.scale
        return ModelArrays(
            feedback=facts.feedback,
            users=users,
            items=items,
            offset=float(facts.offset),
            scale=(float(low), float(high)),
            personal=checked(arrays, "personal", shape[:1], "b"),
            popularity=checked(arrays, "popularity", shape[1:]),
            seen=seen,
            friends=FriendLists.read(arrays, shape[1]),
            id_rule=IdRule.from_dict(facts.id_rule),
        )


def _read_embeddings(
    ids: list[str], arrays: dict[str, np.ndarray], name: str, factors: int | None
) -> Embeddings:
    return Embeddings(
        Vocabulary(ids),
        checked(arrays, f"{name}_vectors", [len(ids) + 1, factors]),
        checked(arrays, f"{name}_biases", [len(ids) + 1]),
    )
