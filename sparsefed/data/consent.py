"""The rating party's users who have agreed to be matched with the social party's."""

import logging

import numpy as np

from sparsefed.config.data import DataConfig
from sparsefed.data.inputs import user_list_kind
from sparsefed.data.reading.sources import sources_of
from sparsefed.data.vocabulary import Vocabulary

log = logging.getLogger(__name__)


def read_consent(data: DataConfig) -> frozenset[str] | None:
    """The evened-out ids in ``data.consent``, or None if that key is not set.

    None means everybody, and the empty set nobody. A list that cannot be read raises ``DataError``.
    """
    if data.consent is None:
        return None
    from sparsefed.data.lists import read_consenting  # late, as it needs pyarrow

    ids = read_consenting(sources_of(data, "consent"), user_list_kind(data))
    if not ids:
        log.warning("data.consent lists nobody, so no user is matched.")
    return frozenset(ids)


def consent_mask(data: DataConfig, users: Vocabulary) -> np.ndarray | None:
    """Whether each of these users is in ``data.consent``, or None if that key is not set."""
    consenting = read_consent(data)
    if consenting is None:
        return None
    mask = np.fromiter((id_ in consenting for id_ in users.ids), dtype=bool, count=len(users))
    if consenting and not mask.any():
        log.warning(
            "None of the %d ids in data.consent is a user of the ratings, so no user is matched. "
            "Ids are compared as text: check data.user_ids.",
            len(consenting),
        )
    return mask
