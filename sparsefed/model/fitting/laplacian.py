"""L·X from a secure product now and then, and from the rating party's own vectors in between.

Write L = D - A, with the degrees D on the diagonal. After a product at X_r,

    L·X ≈ D·X - A·X_r - (A·1)·(μ(X) - μ(X_r))ᵀ,

where μ is the mean row, weighted by how often a user is a friend. A user's own vector is always
current. Their friends are taken to have moved as everyone did, which matters early in training.

The degrees come from the first product. In a column z of independent random values, (L·z)ᵢ is
Dᵢ·zᵢ plus noise that is unrelated to zᵢ. An error in D changes the path a little, and not where
it ends: the formula is exact at X = X_r.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.schema import Config
from sparsefed.errors import DataError

# With this many random columns, the degree of a user with k equal links is off by 35% / √k.
RANDOM_COLUMNS = 8
# The trainer's starting values are about 2⁻⁵ apart, which fewer binary places would blur.
FINE_BITS = 8
TINY = 1e-12  # keeps a table of one user from dividing by zero


class Laplacian:
    """Computes L·X securely for one table of vectors, and estimates it between two products.

    ``estimates`` is whether ``estimate`` will be called. ``random_start`` promises that the first
    vectors are independent random values, which spares the product its extra random columns.
    """

    def __init__(
        self, config: Config, factors: int, estimates: bool, random_start: bool = False
    ) -> None:
        self.config, self.factors, self._estimates = config, factors, estimates
        self._random_start = random_start and config.limits.value_bits >= FINE_BITS
        self._ones = int(estimates and not config.model.symmetrize)  # else L·1 is 0
        lacking = max(RANDOM_COLUMNS - factors * self._random_start, 0)
        self.columns = factors + lacking * estimates + self._ones
        self._held: dict[str, Tensor] = {}

    @property
    def ready(self) -> bool:
        """Whether there is a product to estimate from."""
        return bool(self._held)

    @property
    def degrees(self) -> Tensor:
        """The estimate of D's diagonal, as a column."""
        return self._held["degrees"]

    def product(self, multiply: Callable[[np.ndarray], np.ndarray], vectors: Tensor) -> np.ndarray:
        """L·X, by one call of ``multiply``, a secure product of ``columns`` columns."""
        x = vectors.detach().cpu().double().numpy()
        if not self._estimates:
            return multiply(x)
        sent = np.hstack([x, self._extra_columns(len(x))])
        opened = multiply(sent)
        product = opened[:, : self.factors]
        held = self._held or self._degrees(sent, opened)
        now = torch.from_numpy(x).float()
        own = _own_part(held, now, held["shares"] @ now, slice(None))
        self._held = held | {"rest": torch.from_numpy(product).float() - own}
        return product

    def centre(self, vectors: Tensor) -> Tensor:
        """The mean row μ(X), weighted by how often each user is a friend, on the CPU."""
        return (self._held["shares"].to(vectors) @ vectors.detach()).float().cpu()

    def estimate(self, own: Tensor, centre: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Those ``rows`` of L·X, given the same rows of X and ``centre(X)``, with no product."""
        part = _own_part(self._held, own.detach().float().cpu(), centre, rows)
        return part.add_(self._held["rest"][rows]).to(own)

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that ``estimate`` depends on."""
        return {f"social_{name}": held.numpy().copy() for name, held in self._held.items()}

    def restore(self, state: Mapping[str, np.ndarray], users: int) -> None:
        """Take up the ``state`` of a table that has had a product."""
        if not self._estimates:
            return
        shapes = {"degrees": (users, 1), "outgoing": (users, 1), "shares": (users,)}
        held = {}
        for name, shape in (shapes | {"rest": (users, self.factors)}).items():
            stored = state.get(f"social_{name}")
            if stored is None or (stored.shape, stored.dtype) != (shape, np.float32):
                raise DataError(
                    f"The checkpoint does not fit this run: its `social_{name}` is missing or has "
                    "another shape. Resume with the train.refresh that it was made with."
                )
            held[name] = torch.tensor(stored)
        self._held = held

    def _extra_columns(self, users: int) -> np.ndarray:
        shape = users, self.columns - self.factors
        if self.ready:  # a plan has one width, and zeros open nothing
            return np.zeros(shape)
        extra = np.random.default_rng([self.config.seed, *b"degrees"]).choice([-1.0, 1.0], shape)
        extra[:, shape[1] - self._ones :] = 1
        return extra * min(1, self.config.limits.max_value / 2)

    def _degrees(self, sent: np.ndarray, opened: np.ndarray) -> dict[str, Tensor]:
        row_sums = opened[:, -1:] / sent[:, -1:] if self._ones else np.zeros((len(sent), 1))
        random = slice(0 if self._random_start else self.factors, self.columns - self._ones)
        mean, spread = sent[:, random].mean(axis=0), sent[:, random].std(axis=0) + TINY
        z, lz = (sent[:, random] - mean) / spread, (opened[:, random] - row_sums * mean) / spread
        size = np.square(z).sum(axis=1, keepdims=True) + TINY
        slope = (z * lz).sum(axis=1, keepdims=True) / size
        noise = np.sqrt(np.square(lz - slope * z).sum(axis=1, keepdims=True) / (z.shape[1] - 1))
        # Too low a degree lets two friends overshoot each other, and too high a one only slows
        # them. So add a standard error, and keep above √Σ weight², which the noise shows.
        least = noise / 2 if self._ones else noise  # a directed link is twice in A, and once in D
        degrees = np.maximum(np.maximum(slope + noise / np.sqrt(size), least), np.abs(row_sums))
        incoming = (degrees + row_sums)[:, 0]
        found = {
            "degrees": degrees,
            "outgoing": degrees - row_sums,
            "shares": incoming / (incoming.sum() or 1),
        }
        return {name: torch.from_numpy(values).float() for name, values in found.items()}


def _own_part(held: dict[str, Tensor], own: Tensor, centre: Tensor, rows: Tensor | slice) -> Tensor:
    return (held["degrees"][rows] * own).addcmul_(held["outgoing"][rows], centre, value=-1)
