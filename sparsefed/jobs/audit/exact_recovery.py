"""Friend lists, worked out from what the rating party sent and was shown. Sees no link."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

# Directions of the inputs whose eigenvalue is below this share of the largest are rounding error.
RANK_TOLERANCE = 1e-14
# The equations are exact, so a right answer leaves only floating-point error of its target.
SOLVED = 1e-7
# With nearly as many unknowns as equations any set of users fits, so the search stops short.
MAX_SUPPORT_SHARE = 0.75
GROWTH = 8  # each round adds one candidate for every this many, so long lists take few rounds
BLOCK_USERS = 32  # searched together, so that one pass over the inputs serves them all


@dataclass(frozen=True, eq=False)
class ExactView:
    """The opened products side by side, so that outputs[k] = (user k's row of L) @ inputs."""

    inputs: np.ndarray
    outputs: np.ndarray
    users: np.ndarray
    """Whose rows ``outputs`` holds."""
    has_diagonal: np.ndarray
    """For each column, whether the user's own vector counts. In a sum over friends it does not."""


def recover_exact(
    view: ExactView, widths: Sequence[int], smallest_weight: float
) -> Iterator[list[set[int]]]:
    """For each number of leading columns, yield the friends named for each user.

    This is orthogonal matching pursuit. Successive epochs are nearly parallel, so the inputs are
    whitened first. Nobody is named for a user whose equations no short list satisfies.
    """
    gram = view.inputs.T @ view.inputs
    for width in widths:
        values, axes = np.linalg.eigh(gram[:width, :width])
        kept = values > RANK_TOLERANCE * values[-1]
        whitening = axes[:, kept] / np.sqrt(values[kept])
        atoms = view.inputs[:, :width] @ whitening
        own = (view.inputs[view.users, :width] * view.has_diagonal[:width]) @ whitening
        targets = view.outputs[:, :width] @ whitening
        searches = _pursue(atoms, zip(view.users.tolist(), own, targets, strict=True))
        yield [search.friends(smallest_weight) for search in searches]


class _FriendSearch:
    """One user's candidates so far, and the part of the target that they leave unexplained."""

    def __init__(self, user: int, own: np.ndarray, target: np.ndarray) -> None:
        self.candidates = [user]
        self._target = self.residual = target
        self._atoms = self._basis = np.empty((0, len(target)))
        self._extend(own[None])

    @property
    def solved(self) -> bool:
        return bool(np.linalg.norm(self.residual) <= SOLVED * np.linalg.norm(self._target))

    def add_best(self, scores: np.ndarray, atoms: np.ndarray, most: int) -> None:
        scores[self.candidates] = np.inf
        count = min(max(len(self.candidates) // GROWTH, 1), most - len(self.candidates))
        best = np.argpartition(scores, count - 1)[:count]
        self.candidates += best.tolist()
        self._extend(atoms[best])

    def friends(self, smallest_weight: float) -> set[int]:
        if not self.solved:
            return set()
        weights = np.linalg.lstsq(self._atoms.T, self._target)[0][1:]
        if (weights > smallest_weight / 2).any():  # a fit by chance, since no link weighs that way
            return set()
        return set(np.array(self.candidates[1:])[weights < -smallest_weight / 2].tolist())

    def _extend(self, atoms: np.ndarray) -> None:
        self._atoms = np.vstack([self._atoms, atoms])
        size = np.linalg.norm(atoms)
        for _ in range(2):  # the second pass removes the rounding error of the first
            atoms = atoms - (atoms @ self._basis.T) @ self._basis
        _, lengths, directions = np.linalg.svd(atoms, full_matrices=False)
        directions = directions[lengths > SOLVED * size]
        self._basis = np.vstack([self._basis, directions])
        self.residual = self.residual - (directions @ self.residual) @ directions


def _pursue(
    atoms: np.ndarray, problems: Iterator[tuple[int, np.ndarray, np.ndarray]]
) -> Iterator[_FriendSearch]:
    users, rank = atoms.shape
    lengths = np.linalg.norm(atoms, axis=1)
    determined = rank >= np.count_nonzero(lengths)  # as many equations as unknowns
    most = users if determined else min(users, int(MAX_SUPPORT_SHARE * rank))
    directions = (atoms / np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32)
    while block := [_FriendSearch(*problem) for problem in islice(problems, BLOCK_USERS)]:
        while active := [s for s in block if not s.solved and len(s.candidates) < most]:
            # A friend's entry in L is negative, so the best candidates have the lowest scores.
            scores = np.array([s.residual for s in active], np.float32) @ directions.T
            for search, its_scores in zip(active, scores, strict=True):
                search.add_best(its_scores, atoms, most)
        yield from block
