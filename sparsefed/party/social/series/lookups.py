"""The daily count of each peer's look-ups. Each tests whether an id is a member's."""

import json
import time
from contextlib import closing
from pathlib import Path

from sparsefed.database import Database
from sparsefed.errors import PeerError
from sparsefed.files import locked

LOOKUPS = "lookups.sqlite"


class _Counts(Database):
    """Keeps a day and that day's look-ups under each peer's name."""

    FORMAT, SCHEMA = 1, ""

    def used(self, peer: str, today: str) -> int:
        stored = self.value("SELECT value FROM facts WHERE name = ?", peer)
        day, count = json.loads(stored) if stored else (today, 0)
        return int(count) if day == today else 0

    def set_used(self, peer: str, today: str, count: int) -> None:
        self.rows("REPLACE INTO facts VALUES (?, ?)", peer, json.dumps([today, count]))


def count_lookups(home: Path, peer: str, count: int, limit: int) -> None:
    """Count these look-ups, or refuse them. The count is shared by all series and terms."""
    today = time.strftime("%Y-%m-%d", time.gmtime())
    with locked(home, wait=True, required=True):
        if not (home / LOOKUPS).exists():
            with closing(_Counts.in_memory()) as counts:
                counts.save_as(home / LOOKUPS)
        with _Counts.opened(home / LOOKUPS) as counts:
            if (used := counts.used(peer, today) + count) > limit:
                raise PeerError(
                    f"this would be {used:,} look-ups of users today (UTC), and policy.max_lookups "
                    f"allows {limit:,}; try tomorrow, or ask the social party to raise it"
                )
            counts.set_used(peer, today, used)
