"""The same tallies with no second party and no cryptography, for a user who holds both files."""

import time
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError
from sparsefed.party import id_mismatch
from sparsefed.party.members import members_of
from sparsefed.party.rating.series import requests
from sparsefed.party.rating.series.facts import Term
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.series import rule
from sparsefed.party.series.request import ASK, NO_GROUP, Request
from sparsefed.protocols.tally import noise

if TYPE_CHECKING:
    from sparsefed.data.links import Links


class ClearTallies:
    """The social party of one series, in memory. Its counts and noise are those of a real one."""

    def __init__(self, config: Config, links: "Links") -> None:
        self._users = links.users
        self._friends = members_of(links, IdRule.of(config.data)).friends(config.model.symmetrize)
        self._votes = np.full(len(links.users), NO_GROUP)

    def ask(self, store: SeriesStore, plan: requests.Plan) -> None:
        """Do what ``SeriesLine.ask`` does."""
        requests.note(store, plan)
        opens_term = store.term is None
        request = requests.draft(store, requests.waiting_voters(store), plan.askers)
        known = self._users.rows(request.ids) >= 0
        if opens_term and not known.any():
            shapes = id_mismatch.style_of(request.ids), id_mismatch.style_of(self._users.ids)
            raise DataError(id_mismatch.explain(0, len(request), len(self._users), *shapes))
        if opens_term:
            store.term = Term(opened=time.time())
            self._votes[:] = NO_GROUP
        request = requests.store_pending(store, request[known], "", opens_term)
        counts = self.tally(request, store.epsilon, store.groups)
        admitted, is_kept = np.ones(len(request), bool), np.ones(len(counts), bool)
        requests.settle(store, requests.Answer(admitted, counts, is_kept, ballots_stand=True))

    def tally(self, request: Request, epsilon: float, groups: int) -> np.ndarray:
        """The noisy counts of each row that gets a tally. The caller keeps the rule."""
        members, roles = self._users.rows(request.ids), request.roles
        voting = (roles != ASK) & (members != rule.NOBODY)
        self._votes[members[voting]] = request.votes[voting]
        voters = np.flatnonzero(self._votes != NO_GROUP)
        cells = np.ones(len(voters), np.int64), (voters, self._votes[voters])
        ballots = sparse.csr_matrix(cells, (len(self._votes), groups))
        counts = rule.counted_friends(self._friends, members, roles) @ ballots
        return counts.toarray() + noise.sample(rule.noise_scales(roles, epsilon), groups)
