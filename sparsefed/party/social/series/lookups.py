"""The daily count of each peer's look-ups. Each tests whether an id is a member's."""

import time
from contextlib import closing
from pathlib import Path

from sparsefed.database import Database
from sparsefed.errors import PeerError
from sparsefed.files import locked

LOOKUPS = "lookups.sqlite"


class _Counts(Database):
    """One fact for each peer: a day, and its look-ups on that day."""

    FORMAT, SCHEMA = 1, ""


def count_lookups(home: Path, peer: str, count: int, limit: int) -> None:
    """Count these look-ups, or refuse them. The count is shared by all series and terms."""
    today = time.strftime("%Y-%m-%d", time.gmtime())
    with locked(home, wait=True):
        if not (home / LOOKUPS).exists():
            with closing(_Counts.in_memory()) as counts:
                counts.save_as(home / LOOKUPS)
        with _Counts.opened(home / LOOKUPS) as counts:
            day, used = counts[peer] or (today, 0)
            used = count + (used if day == today else 0)
            if used > limit:
                raise PeerError(
                    f"this would be {used:,} look-ups of users today (UTC), and policy.max_lookups "
                    f"allows {limit:,}; try tomorrow, or ask the social party to raise it"
                )
            counts.set(**{peer: [today, used]})
