"""How many links and members were last accepted, so that a broken export is noticed.

The counts lie in a small file beside the series' records, and so outlast a restart or a lost index.
"""

import logging
from pathlib import Path

from pydantic import BaseModel, ValidationError

from sparsefed.config.data import DataConfig
from sparsefed.data.faults import FileError
from sparsefed.data.shrinkage import check_shrinkage
from sparsefed.files import atomic_write

log = logging.getLogger(__name__)


class Sizes(BaseModel):
    """The links between members, and the members if ``data.members`` lists them."""

    links: int = 0
    members: int | None = None

    @classmethod
    def of(cls, data: DataConfig, links: int, users: int) -> "Sizes":
        return cls(links=links, members=users if data.members else None)


class AcceptedSizes:
    """The last accepted sizes of the social party whose series lie in ``series_home``."""

    def __init__(self, series_home: Path) -> None:
        self._path = series_home.with_suffix(".sizes")

    def check(self, now: Sizes, data: DataConfig, may_be_empty: bool) -> None:
        """Warn of data that has shrunk sharply, or refuse it. Users would waste their one ask."""
        before = self._read()
        if before.links and not now.links and not may_be_empty:
            raise FileError("The new files hold no link between members. To serve that, restart.")
        if now.members is not None:
            check_shrinkage("members", before.members, now.members, data)
        check_shrinkage("links", before.links, now.links, data)

    def accept(self, now: Sizes) -> None:
        """Compare the next data with this. A disk that refuses that does not stop the serving."""
        if now == self._read():
            return
        try:
            with atomic_write(self._path, 0o600) as file:
                file.write(now.model_dump_json().encode())
        except OSError as error:
            log.warning(
                "%s cannot be written (%s), so shrinking data may go unnoticed.",
                *(self._path, error.strerror),
            )

    def _read(self) -> Sizes:
        try:
            return Sizes.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            return Sizes()
