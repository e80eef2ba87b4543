"""Whom a session serves, and which of its users are the social party's too."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsefed.compute.pool import Pool
from sparsefed.errors import DataError, LimitError
from sparsefed.party import id_mismatch, matching
from sparsefed.party.messages import Welcome
from sparsefed.party.social.ledger import Ledger
from sparsefed.transport.channel import Channel


@dataclass(frozen=True)
class Guest:
    """The rating party, as far as the social party knows it."""

    identity: str
    log: logging.LoggerAdapter[Any] | logging.Logger
    ledger: Ledger | None = None
    # Known in a local run alone, where one user holds both files and reads both parties' reports.
    shape: id_mismatch.Shape | None = None
    series_folder: Path | None = None
    outdated: threading.Event = field(default_factory=threading.Event)
    """Set once the server has newer links than this session."""
    count: Callable[[str], None] = lambda event: None
    """Tells the server's metrics of one of its "requests" or "refusals"."""

    def match(self, channel: Channel, pool: Pool, ids: list[str], their_count: int) -> np.ndarray:
        """Our rows of the common users, which both parties learn, in an order that both share."""
        Welcome(users=len(ids), one_sided=False).send(channel)
        rows = matching.match(channel, pool, ids, their_count, len(ids) < their_count)
        self._report_overlap(ids, len(rows), their_count, fatal=True)
        return rows

    def match_one_sided(
        self, channel: Channel, pool: Pool, ids: list[str], their_count: int, padded: int
    ) -> dict[str, int]:
        """The guest's row of each common user.

        Our users are those who have a link, so neither they nor their number may show.
        """
        if len(ids) > padded:
            raise LimitError(
                f"The links name more users than policy.max_members = {padded:,}. Raise it."
            )
        Welcome(users=padded, one_sided=True).send(channel)
        places = matching.ask(channel, pool, ids, padded, their_count).tolist()
        common = {id_: at for id_, at in zip(ids, places, strict=True) if at != matching.ABSENT}
        self._report_overlap(ids, len(common), their_count, fatal=self.shape is not None)
        return common

    def _report_overlap(self, ids: list[str], common: int, their_count: int, fatal: bool) -> None:
        if not id_mismatch.is_tiny(common, their_count, len(ids)):
            self.log.info("%s of its %s users are ours too.", f"{common:,}", f"{their_count:,}")
            return
        shapes = self.shape, id_mismatch.shape_of(ids)
        report = id_mismatch.explain(common, their_count, len(ids), *shapes)
        if fatal and not common:
            raise DataError(report)
        self.log.warning("%s", report)
