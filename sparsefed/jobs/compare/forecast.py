"""Says how long the secure runs of a comparison will take, from the same training in the clear."""

import logging
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.jobs.trials.fit import Fit, ProductShape
from sparsefed.party import agreement
from sparsefed.party.messages import Job
from sparsefed.protocols.forecast import Forecast, duration, forecast, size

log = logging.getLogger(__name__)

START_SECONDS = 3.0  # for a social party's process to start, and for the users to be matched


def announce_secure_runs(configs: Sequence[Config], clear: Fit, links: int, splits: int) -> None:
    """Log an estimate for training ``clear`` again under each of ``configs``, on ``splits`` splits.

    ``links`` is the number of links in the social party's file.
    """
    count = len(clear.clear_products)
    products = f"{count:,} secure product{'' if count == 1 else 's'}"
    each = f", on each of {splits} splits" if splits > 1 else ""
    log.info("Each protocol will make %s%s.", products, each)
    for config in configs:
        log.info("Estimate for `%s`: %s.", config.protocol.name, _estimate(config, clear, links))


def _estimate(config: Config, clear: Fit, links: int) -> str:
    users = len(clear.model.users.ids)
    # A link gives an entry to the row of each of its two users, at most.
    row_lengths = np.full(users, min(users - 1, round(2 * links / users)))
    seconds, traffic = START_SECONDS, 0.0
    for shape, count in _jobs(clear.clear_products):
        if (expected := _forecast(config, shape, count, row_lengths)) is None:
            return "none, because this protocol does not count its costs"
        seconds += expected.seconds(memory.cores())
        traffic += expected.total.bytes
    return f"about {duration(seconds)}, and {size(traffic)} of traffic"


def _jobs(products: list[ProductShape]) -> list[tuple[ProductShape, int]]:
    """Group the products that share a set-up: the social term's do, and no friends' sum does."""
    jobs = []
    for shape, alike in groupby(products):
        count = len(list(alike))
        jobs += [(shape, count)] if shape.product == "laplacian" else [(shape, 1)] * count
    return jobs


def _forecast(
    config: Config, shape: ProductShape, count: int, row_lengths: np.ndarray
) -> Forecast | None:
    users = len(row_lengths)
    room = memory.buffer_bytes(config.compute, "rating", users, shape.columns)
    job = Job(
        product=shape.product,
        factors=shape.columns + 1,  # most products have a column that checks the social party
        epochs=count,
        may_stop_early=False,
        buffer_bytes=room,
    )
    return forecast(agreement.spec_for(config, users, job, room), row_lengths)
