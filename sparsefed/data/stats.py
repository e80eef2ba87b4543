"""What a config's data holds after cleaning, and what was dropped on the way."""

import logging
from typing import Any

import numpy as np

from sparsefed.config.data import DataConfig
from sparsefed.config.schema import Config
from sparsefed.data.inputs import is_demo
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import Ratings, load_ratings
from sparsefed.data.reading.sources import sources_of
from sparsefed.data.sets.catalog import PUBLIC_SETS
from sparsefed.data.sets.locate import MissingFileError
from sparsefed.errors import ConfigError

log = logging.getLogger(__name__)

FORMAT = 1
# A party that lacks a file of such a name has probably not named it itself.
_USUAL_NAMES = {DataConfig().ratings, DataConfig().links}.union(
    *(file.names for public in PUBLIC_SETS.values() for file in public.files)
)


def data_stats(config: Config) -> dict[str, Any]:
    """The figures of ``sparsefed data stats``. Those of a file that is not held are None.

    With both files, only links between the rating party's users count.
    """
    held = _held_files(config)
    ratings = load_ratings(config) if "ratings" in held else None
    links = load_links(config) if "links" in held else None
    stats: dict[str, Any] = {
        "format": FORMAT,
        "synthetic": any(is_demo(config.data, key) for key in held),
        **dict.fromkeys(("users", "items", "ratings", "links", "mean_rating")),
    }
    dropped: dict[str, int] = {}
    if ratings is not None:
        stats |= _rating_stats(ratings)
        dropped |= ratings.dropped
    if links is not None:
        stats |= _link_stats(links, (ratings or links).users.ids)
        dropped |= links.dropped
        if ratings is not None:
            stats["common_users"] = int((links.users.rows(ratings.users.ids) >= 0).sum())
            dropped["links_to_unknown_users"] = len(links) - stats["links"]
    if ratings is not None and links and not stats["links"]:
        log.warning(
            "No link joins two users of the ratings. Ids are compared as text: the ratings have "
            "ids like %r, and the links like %r.",
            *(ratings.users.ids[0], links.users.ids[0]),
        )
    return stats | {"dropped": dropped}


def _held_files(config: Config) -> list[str]:
    """Which of ratings and links this party has. A name that the user typed must be there."""
    held, missing = [], []
    for key in ("ratings", "links"):
        if getattr(config.data, key) is None:
            continue
        try:
            if not is_demo(config.data, key):
                sources_of(config.data, key)
            held.append(key)
        except MissingFileError as error:
            missing.append((key, error))
    for key, absence in missing:
        name = getattr(config.data, key)
        if not held or name not in _USUAL_NAMES:
            raise MissingFileError(f"{absence} If this party holds no {key}, set data.{key}=null.")
        log.warning("There is no %s in %s, so only the %s count.", name, config.data.dir, held[0])
    if not held:
        raise ConfigError("Neither data.ratings nor data.links is set. Name at least one file.")
    return held


def _rating_stats(ratings: Ratings) -> dict[str, Any]:
    triples = ratings.triples
    stats = {
        "users": len(ratings.users),
        "items": len(ratings.items),
        "ratings": len(triples),
        "mean_rating": float(triples.value.mean(dtype=np.float64)),
        "scale": list(ratings.scale),
        "users_without_ratings": len(ratings.users)
        - int(np.count_nonzero(np.bincount(triples.user))),
    }
    ready_made = {"test_ratings": ratings.test, "validation_ratings": ratings.validation}
    return stats | {key: len(part) for key, part in ready_made.items() if part is not None}


def _link_stats(links: Links, ids: list[str]) -> dict[str, Any]:
    others = links.among(ids)
    count = int(links.among(ids, self_links=True).nnz)
    degrees = np.asarray(others.sum(axis=0)).ravel() + np.asarray(others.sum(axis=1)).ravel()
    return {
        "users": len(ids),
        "links": count,
        "self_links": count - int(others.nnz),
        "mutual_links": int(others.multiply(others.T).nnz),
        "linked_users": int(np.count_nonzero(degrees)),
        "max_degree": float(degrees.max(initial=0)),
        "weighted": links.weighted,
        "links_without_weight": links.unstated_weights,
    }
