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
from sparsefed.party.members import Members
from sparsefed.party.messages import UserCount
from sparsefed.party.series.rule import NOBODY
from sparsefed.party.social.ledger import Ledger
from sparsefed.transport.channel import Channel


@dataclass(frozen=True)
class AdmittedPeer:
    """The rating party, as far as the social party knows it."""

    identity: str
    log: logging.LoggerAdapter[Any] | logging.Logger
    ledger: Ledger | None = None
    # Known in a local run alone, where one user holds both files and reads both parties' reports.
    shape: id_mismatch.IdStyle | None = None
    series_folder: Path | None = None
    outdated: threading.Event = field(default_factory=threading.Event)
    """Set once the server has newer links than this session."""
    count: Callable[[str], None] = lambda event: None
    """Tells the server's metrics of one of its "requests" or "refusals"."""

    @property
    def epsilon_left(self) -> float | None:
        return self.ledger.left(self.identity) if self.ledger else None

    def match(self, channel: Channel, pool: Pool, members: Members, their_count: int) -> np.ndarray:
        """Our rows of the common users, which both parties learn, in an order that both share."""
        UserCount(users=len(members)).send(channel)
        asks = len(members) < their_count
        rows = matching.match(channel, pool, members.digests, their_count, asks)
        self.report_overlap(len(rows), their_count, len(members), _style_of(members), fatal=True)
        return rows

    def match_one_sided(
        self, channel: Channel, pool: Pool, members: Members, their_count: int, padded: int
    ) -> np.ndarray:
        """For each of the peer's rows, our row of that user or NOBODY.

        Our users are those who have a link, so neither they nor their number may show.
        """
        if len(members) > padded:
            raise LimitError(
                f"The links name more users than policy.max_members = {padded:,}. Raise it."
            )
        UserCount(users=padded).send(channel)
        places = matching.ask(channel, pool, members.digests, padded, their_count)
        common, rows = np.flatnonzero(places != matching.ABSENT), np.full(their_count, NOBODY)
        rows[places[common]] = common
        self.report_overlap(len(common), their_count, len(members), _style_of(members), fatal=False)
        return rows

    def report_overlap(
        self, common: int, their_count: int, our_count: int, style: id_mismatch.IdStyle, fatal: bool
    ) -> None:
        """Log how many users are common, and warn of few. If ``fatal``, refuse none."""
        if not id_mismatch.is_tiny(common, their_count, our_count):
            self.log.info("%s of its %s users are ours too.", f"{common:,}", f"{their_count:,}")
            return
        report = id_mismatch.explain(common, their_count, our_count, self.shape, style)
        if fatal and not common:
            raise DataError(report)
        self.log.warning("%s", report)


def _style_of(members: Members) -> id_mismatch.IdStyle:
    return id_mismatch.style_of(members.links.users.ids)
