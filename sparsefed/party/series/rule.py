"""The rule that lets one epsilon cover a series: a user asks at most once, and never after voting.

Take the friendship of i and f, and the first request in which it enters a tally.

- i asks while f's ballot stands. One count moves by 1, under noise of scale 1/ε. f has voted, so
  it gets no further tally. i cannot ask again, and its first vote's tally will not count f.
- Both vote for the first time. Two counts move by 1, under noise of scale 2/ε. Both have then
  voted, so neither gets another tally.

No other reply depends on the friendship. Which request holds it follows from the roles alone, so
the bound stands however the rating party chooses later requests from earlier replies.
"""

import numpy as np
from scipy import sparse

from sparsefed.party.series.request import ASK, FIRST_VOTE, NOISE, REPEAT_VOTE, VOTED
from sparsefed.protocols.tally import noise

NOBODY = -1  # in place of a member's row


def allowed(roles: np.ndarray, past_roles: np.ndarray) -> np.ndarray:
    """Which of these roles the rule allows, given each user's past roles as bits."""
    is_new, has_not_voted = past_roles == 0, past_roles & VOTED == 0
    return np.select([roles == ASK, roles == FIRST_VOTE], [is_new, has_not_voted], True)


def counted_friends(
    friends: sparse.csr_matrix, members: np.ndarray, roles: np.ndarray
) -> sparse.csr_matrix:
    """Whose ballots each tally may count: a row for each tally, and a column for each member.

    ``members`` has each row's member, or NOBODY for a row that counts as without links. An asker's
    tally counts all its friends. A first voter's counts the request's other first voters alone.
    """
    tallied = roles != REPEAT_VOTE
    linked = np.flatnonzero(members[tallied] != NOBODY)
    found = friends[members[tallied][linked]].tocoo()
    rows, first = linked[found.row], members[roles == FIRST_VOTE]
    counted = (roles[tallied][rows] == ASK) | np.isin(found.col, first)
    ones, shape = np.ones(counted.sum(), np.int8), (tallied.sum(), friends.shape[1])
    return sparse.csr_matrix((ones, (rows[counted], found.col[counted])), shape)


def noise_scales(roles: np.ndarray, epsilon: float) -> np.ndarray:
    """The scale for each row that gets a tally. It follows from the role alone."""
    ask, first = (noise.scale_of(epsilon, NOISE[role]) for role in (ASK, FIRST_VOTE))
    return np.where(roles[roles != REPEAT_VOTE] == ASK, ask, first)
