"""Choosing the rows of a request, by finding out which users are the social party's members."""

import itertools
import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.data.consent import read_consent
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import LimitError
from sparsefed.party import matching
from sparsefed.party.rating.connection import Connection
from sparsefed.party.rating.series import requests
from sparsefed.party.rating.series.facts import TagList
from sparsefed.party.rating.series.member_tags import MemberTags
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.store import SeriesStore, id_from
from sparsefed.party.series import messages
from sparsefed.party.series.messages import Lookups, RequestHeader, Tags
from sparsefed.party.series.request import Request
from sparsefed.party.series.turn_timer import TurnTimer
from sparsefed.spans import ceil_div

log = logging.getLogger(__name__)

LOOKUP_STEP = 8  # within a term, look-ups are padded to a multiple of this
COPIES_OF_CHANGES = 6  # in memory at once, while they are sorted into the list


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The rows that take part, in the order in which they are sent."""

    request: Request
    names: list[bytes]
    """Each row's digest and full tag. Empty where the social party lists no members."""
    candidates: int = 0
    """Where a term opens, how many users would have taken part if all were members."""


@dataclass(frozen=True, eq=False, repr=False)
class RowSelector:
    """Does the look-ups of one turn, within the caller's transaction on the store."""

    config: Config
    store: SeriesStore
    folder: Path
    """Where the members' tags are kept."""
    peer: Connection
    timer: TurnTimer
    plan: Plan
    opens_term: bool

    def select_hidden(self) -> Selection:
        """All candidates take part, and only the social party learns which are its users."""
        request = requests.draft(self.store, self._voters(), self.plan.askers)
        Lookups(count=len(request), new_term=True, version=None).send(self.peer.channel)
        order = self.peer.match_hidden(self._digests(request.ids))  # a secret random one
        return Selection(request[order], [])

    def select_members(self, key_name: str) -> Selection:
        """Only members take part. Of the other candidates, the social party sees no id."""
        store, stored_list = self.store, self.store.tag_list
        if stored_list.key_name != key_name:
            store.drop_tags()
        tags = MemberTags(
            self.folder, key_name, stored_list.ever_sent, self.config.privacy.max_peer_members
        )
        # A sign-up skips the waiting voters, who may be many. A new key has them looked up again.
        includes_waiting = (
            self.opens_term or bool(self.plan.votes) or stored_list.key_name != key_name
        )
        votes = self._voters() if includes_waiting else {}
        request = requests.draft(store, votes, self.plan.askers)
        self._look_up(request.ids, tags)
        if (current_list := TagList(key_name, tags.version, tags.ever_sent)) != stored_list:
            store.tag_list = current_list
            if not includes_waiting:  # the list has changed, so some of them may have joined
                request = requests.draft(store, self._voters_who_joined(tags), self.plan.askers)
            log.info(
                "The social party lists %s members, and has listed %s different ones so far.",
                *(f"{len(tags):,}", f"{tags.ever_sent:,}"),
            )
        selection = self._name_members(request, tags)
        if self.opens_term and len(request):
            self._check_overlap(request.ids, len(selection.request), len(tags))
            return replace(selection, candidates=len(request))
        return selection

    def _voters(self) -> dict[str, int]:
        return self._still_consenting(requests.waiting_voters(self.store))

    def _voters_who_joined(self, tags: MemberTags) -> dict[str, int]:
        """The waiting voters who are members now. They vote before anyone spends an ask."""
        waiting = requests.waiting_tags(self.store)
        joined = itertools.compress(waiting, tags.has([tag for _, _, tag in waiting]))
        return self._still_consenting({id_from(id_): vote for id_, vote, _ in joined})

    def _still_consenting(self, votes: Mapping[str, int]) -> dict[str, int]:
        """Leave out voters of an earlier training who have left ``data.consent`` since."""
        if votes.keys() <= self.plan.votes.keys():  # the plan's maker has checked those
            return dict(votes)
        consenting = read_consent(self.config.data)
        return {
            id_: group for id_, group in votes.items() if consenting is None or id_ in consenting
        }

    def _look_up(self, ids: Sequence[str], tags: MemberTags) -> None:
        """Get the tags of the users who have none, and bring the members' tags up to date."""
        channel = self.peer.channel
        new = [id_ for id_, user in self.store.users(ids).items() if user.tag is None]
        count = len(new) if self.opens_term else ceil_div(len(new), LOOKUP_STEP) * LOOKUP_STEP
        Lookups(count=count, new_term=self.opens_term, version=tags.version).send(channel)
        self.store.add_tags(
            new, matching.look_up(channel, self.peer.pool, self._digests(new), count)
        )
        with self.timer.copying_tags():
            news = Tags.receive(channel)
            self._check_room(news, len(tags))
            removed = messages.receive_joined(channel, "members", news.removed, TAG_BYTES)
            added = messages.receive_joined(channel, "members", news.added, TAG_BYTES)
            if news.whole:
                tags.replace_all(added, news.added, news.version)
            else:
                tags.change(b"".join(removed), b"".join(added), news.version)

    def _check_room(self, news: Tags, listed: int) -> None:
        """Refuse tags that would not fit. The list is mapped into memory, and changes are held."""
        changes = 0 if news.whole else news.added + news.removed
        members = news.added if news.whole else listed + news.added
        size = (members + COPIES_OF_CHANGES * changes) * TAG_BYTES
        if size > memory.limit_bytes(self.config.compute):
            raise LimitError(
                f"The tags of the social party's {members:,} members need {size // memory.MB + 1} "
                "MB, which is more than compute.memory_limit allows. Raise it."
            )
        if news.added * TAG_BYTES > shutil.disk_usage(self.folder).free:
            raise LimitError(f"{self.folder} has no room for the tags of {members:,} members.")

    def _name_members(self, request: Request, tags: MemberTags) -> Selection:
        """The members' rows, by digest. Any order from a file or the store could show groups."""
        users = self.store.users(request.ids)
        full_tags = [users[id_].tag or b"" for id_ in request.ids]
        rows = np.flatnonzero(tags.has(full_tags)).tolist()
        digests = self._digests([request.ids[row] for row in rows])
        names = {row: digest + full_tags[row] for row, digest in zip(rows, digests, strict=True)}
        rows.sort(key=names.__getitem__)
        return Selection(request[np.array(rows, np.int64)], [names[row] for row in rows])

    def _check_overlap(self, ids: Sequence[str], common: int, members: int) -> None:
        """Warn of few common users, and refuse none."""
        # A local social party sees both sides' ids. An empty header has it explain the mismatch.
        if self.peer.local and not common:
            RequestHeader(rows=0, candidates=len(ids)).send(self.peer.channel)
        self.peer.check_overlap(ids, common, members)

    def _digests(self, ids: Sequence[str]) -> list[bytes]:
        return IdRule.of(self.config.data).digests(ids)
