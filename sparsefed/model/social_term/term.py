"""The social penalty as a torch module, so that any training loop can use the protocols."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from sparsefed.config.load import load_config
from sparsefed.config.redaction import public_config
from sparsefed.config.schema import Config
from sparsefed.config.tracking import TrackingConfig
from sparsefed.data.typed_ids import as_ids
from sparsefed.errors import InputError, LimitError
from sparsefed.model.social_term import autograd
from sparsefed.model.social_term.batches import BatchSpread, checked_rows, look_up
from sparsefed.model.social_term.schedule import Schedule
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Cost, Graph, Shares
from sparsefed.party.integer_graph import IntegerProducts, require_exact

if TYPE_CHECKING:
    from pandas import DataFrame

    from sparsefed.model.social_term.batches import Rows

# A scaled column's largest entry is this share of limits.max_value. The blend's share is part of
# every model that has been trained, so it stays, although a larger one rounds less.
TENSOR_FILL, BLEND_FILL = 0.99, 0.25
SMALLEST_SCALED = 1e-290  # a smaller column's scale would overflow


class SecureSocialTerm(nn.Module):
    """The penalty (α/4)·Σ S[i,f]·‖uᵢ - u_f‖², over links S that stay with the social party.

    Add it to any loss. With mini-batches, it opens one secure product an epoch::

        social = SecureSocialTerm(config, user_ids, samples=train_users, reduction="mean")
        for users, items, stars in batches:
            loss = mse_loss(model(users, items), stars) + social(model.users, users)

    ``config`` is anything that ``load_config`` takes. ``user_ids`` names the rows of the vectors.
    Without ``peer.address`` the social party starts as a local process, on ``data.links`` or on
    the DataFrame ``links``.

    ``samples`` is the user's row for each training example. It says how long an epoch is, and
    spreads each user's share of the penalty over their examples. ``reduction="mean"`` divides by
    the number of examples, as a mean loss does. ``refresh`` is the epochs between products: by
    default ``train.refresh``. With neither ``samples`` nor ``refresh``, each call is a product.

    ``friend_sums`` is the building block for a social model of your own, and ``shares`` shows what
    a protocol leaves with each party. With ``lazy``, the session starts with the first product,
    and again after ``close``.

    ``torch.compile`` compiles the code around the term, and runs the term itself as it is.
    """

    _exits: ExitStack | None  # ends the session, if this object opened it

    def __init__(
        self,
        config: str | Path | Mapping[str, Any] | Config,
        user_ids: Iterable[object] | None = None,
        links: "DataFrame | None" = None,
        *,
        samples: "Rows | None" = None,
        reduction: Literal["sum", "mean"] = "sum",
        refresh: float | None = None,
        graph: Graph | None = None,
        lazy: bool = False,
    ) -> None:
        super().__init__()
        self.config = load_config(config)
        require_exact(self.config)
        if refresh is None:
            refresh = 1 if samples is None else self.config.train.refresh
        _check_options(reduction, refresh, samples is not None)
        self.reduction, self.refresh = reduction, refresh
        self._ids = None if graph is not None and user_ids is None else _distinct_ids(user_ids)
        self._users = len(self._ids or ()) if graph is None else len(graph.linked)
        self._epoch: BatchSpread | None = None
        if samples is not None:
            self._epoch = BatchSpread(checked_rows(samples, self._users), self._users)
        self._estimates = samples is not None or refresh > 1
        self._lazy = lazy and graph is None
        self._start_afresh(graph)
        if graph is None and not lazy:
            self.connect(links)
        self._links = links if self._lazy else None

    @property
    def cost(self) -> Cost:
        """The products, seconds and bytes that the latest session has spent."""
        return Cost() if self._graph is None else self._graph.cost

    @property
    def linked(self) -> np.ndarray:
        """Which users take part in the products: those whom both parties know."""
        return self._connected().linked

    def connect(self, links: "DataFrame | None" = None) -> Self:
        """Start a session with the social party. A copied or loaded term has none."""
        from sparsefed.party.rating.session import connect

        self.close()
        exits = ExitStack()
        self._start_afresh(
            exits.enter_context(connect(self.config, _distinct_ids(self._ids), links))
        )
        self._exits = exits
        return self

    def plan(self, factors: int, calls: int, may_stop_early: bool = False) -> None:
        """Announce the products to come, so that no more is prepared than they need."""
        self._announce(self._schedule.columns(factors), calls, may_stop_early)

    @torch.compiler.disable
    def gradient(self, vectors: Tensor | nn.Embedding, schedule: Schedule | None = None) -> Tensor:
        """The penalty's gradient for the whole table U: (α/2)·L·U, in U's dtype, on its device.

        ``SoRecTrainer`` brings a ``schedule`` of its own, so that other calls do not disturb it.
        """
        table = self._table(vectors)
        return (schedule or self._schedule).advance(self._multiply, table, self._weight)

    @torch.compiler.disable
    def forward(self, vectors: Tensor | nn.Embedding, users: "Rows | None" = None) -> Tensor:
        """The penalty as a scalar, or the share of it that falls to a batch with these ``users``.

        In evaluation mode or without gradients, a term that has ``samples`` or ``refresh`` opens
        nothing. It then estimates the penalty from the last product, and is 0 before the first.
        """
        if self._estimates and ModuleTracker().is_bw:
            raise InputError(
                "SecureSocialTerm was called again in the backward pass, as torch.utils.checkpoint "
                "does. With samples= or refresh= each call moves it on through the epoch, so a "
                "repeat would give another gradient. Add the term outside the checkpointed "
                "function: it keeps only its own gradient, so that costs little memory."
            )
        table = self._table(vectors)
        trains = not self._estimates or (self.training and torch.is_grad_enabled())
        if users is not None:
            return self._batch_penalty(vectors, checked_rows(users, self._users), trains)
        gradient = self.gradient(table) if trains else self._schedule.peek(table, self._weight)
        has_hessian = self.config.model.symmetrize and not self._estimates
        times_hessian = self._times_hessian if has_hessian else None
        return autograd.penalty(look_up(vectors), gradient, times_hessian)

    @torch.compiler.disable
    def shares(self, vectors: Tensor | nn.Embedding) -> Shares:
        """The two parties' shares of one new product, as the protocol left them.

        Their sum modulo ``modulus``, centred on 0 and times ``scale``, is the exact gradient. The
        social party sends its share, so this opens the product as ``gradient`` does. Under
        ``plain`` nothing is split: the rating party's share is 0.
        """
        x, graph = _as_array(self._table(vectors)), self._connected()
        if not isinstance(graph, IntegerProducts):
            raise InputError(f"A {type(graph).__name__} runs no protocol, so it has no shares.")
        # A term that estimates opens wider products than this one, which is then planned alone.
        ahead = (1, False) if self._estimates else self._schedule.products_ahead()
        self._plan_if_needed(x.shape[1], *ahead)
        found = graph.laplacian_shares(x)
        self._planned -= 1
        return replace(found, scale=found.scale * self._weight)

    @torch.compiler.disable
    def friend_sums(self, x: Tensor | nn.Embedding) -> Tensor:
        """A·X: for each user, the weighted sum of their friends' rows, with a gradient.

        A is (S + Sᵀ)/2, or S without ``model.symmetrize``. The call is one secure product, and its
        backward pass another. Each is scaled by itself, so values of any size keep their precision.
        Users whom the social party does not know have no friends, and are nobody's.
        """
        self._table(x)
        transposed: Product = "fine_sums" if self.config.model.symmetrize else "fine_transposed"
        return autograd.linear(
            look_up(x), partial(self._sums, "fine_sums"), partial(self._sums, transposed)
        )

    def array_sums(self, columns: np.ndarray, scaled: bool = True) -> np.ndarray:
        """A·X for NumPy, with no gradient, as the trainer takes it after the last epoch.

        Columns that are ``scaled`` to fit ``limits.max_value`` come back in single precision.
        """
        sums = self._connected().friend_sums
        if not scaled:
            return sums(columns)
        return self._scaled(sums, columns, BLEND_FILL).astype(np.float32)

    def close(self) -> None:
        """End the session with the social party, if this object opened it."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        exits, self._exits = self._exits, None
        if exits is not None:
            exits.__exit__(kind, error, trace)

    def __getstate__(self) -> dict[str, Any]:
        """What a copy or a file gets: no session, nothing opened, and no password."""
        left_out = dict.fromkeys(("_graph", "_exits", "_schedule", "_links"))
        config = public_config(self.config).model_copy(update={"tracking": TrackingConfig()})
        return {**super().__getstate__(), **left_out, "config": config}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_lazy": False, "_links": None})
        # A config that an earlier release saved lacks the newer keys.
        self.config = load_config(self.config.model_dump(exclude_unset=True, warnings=False))
        self._start_afresh(None)

    def _start_afresh(self, graph: Graph | None) -> None:
        self._graph = graph
        self._exits = None
        self._planned = self._planned_columns = 0
        self._schedule = Schedule(
            self.config,
            self.refresh,
            estimates=self._estimates,
            may_stop_early=self.config.train.patience is not None,
            epoch_length=self._epoch.length if self._epoch else 1,
        )

    @property
    def _weight(self) -> float:
        """What L·U is multiplied by."""
        examples = self._epoch.length if self._epoch and self.reduction == "mean" else 1
        return self.config.model.alpha / 2 / examples

    def _batch_penalty(self, vectors: Tensor | nn.Embedding, batch: Tensor, trains: bool) -> Tensor:
        if self._epoch is None:
            raise InputError(
                "To take a batch, SecureSocialTerm needs samples=: the user's row for each "
                "training example. Without it, α would count once for every batch."
            )
        table, rows = self._table(vectors), self._epoch.with_idle(batch)
        if trains:
            gradient = self._schedule.advance(self._multiply, table, self._weight, rows, len(batch))
            self._epoch.advance(len(batch))
        else:
            gradient = self._schedule.peek(table, self._weight, rows)
        parts = self._epoch.shares[rows, None]
        if self.reduction == "mean":
            parts = parts * (self._epoch.length / max(len(batch), 1))
        return autograd.penalty(look_up(vectors, rows), gradient * parts.to(gradient), None)

    def _multiply(self, x: np.ndarray, ahead: int, may_stop_early: bool) -> np.ndarray:
        """L·X by one secure product."""
        self._plan_if_needed(x.shape[1], ahead, may_stop_early)
        product = self._connected().laplacian_product(x)
        self._planned -= 1
        return product

    def _plan_if_needed(self, columns: int, products: int, may_stop_early: bool) -> None:
        self._connected()  # a new session has no plan
        if not self._planned or columns != self._planned_columns:
            self._announce(columns, products, may_stop_early)

    def _announce(self, columns: int, products: int, may_stop_early: bool) -> None:
        self._connected().plan(columns, products, may_stop_early)
        self._planned, self._planned_columns = products, columns

    def _times_hessian(self, direction: Tensor) -> Tensor:
        ahead = self._schedule.products_ahead()
        return self._tensor_product(lambda x: self._multiply(x, *ahead) * self._weight, direction)

    def _sums(self, product: Product, x: Tensor) -> Tensor:
        return self._tensor_product(lambda rows: self._connected().friend_sums(rows, product), x)

    def _tensor_product(self, multiply: Callable[[np.ndarray], np.ndarray], x: Tensor) -> Tensor:
        # The other users' rows are never sent, so they must not set the scale.
        columns = np.where(self.linked[:, None], _as_array(x), 0)
        if not np.isfinite(columns).all():
            raise LimitError(
                "A tensor or its gradient holds NaN or infinity, which no secure product can take. "
                "Training has most likely diverged, so lower the learning rate."
            )
        return torch.from_numpy(self._scaled(multiply, columns, TENSOR_FILL)).to(x)

    def _scaled(
        self, multiply: Callable[[np.ndarray], np.ndarray], columns: np.ndarray, fill: float
    ) -> np.ndarray:
        """``multiply(columns)``, with each column stretched to the public limit on the way.

        The protocols round to fixed binary places, where small values would become 0.
        """
        largest = np.abs(columns).max(axis=0).astype(np.float64)
        largest = np.where(largest > SMALLEST_SCALED, largest, 1)
        scales = self.config.limits.max_value * fill / largest
        return multiply(columns * scales) / scales

    def _connected(self) -> Graph:
        if self._lazy and self._exits is None:
            schedule = self._schedule  # a product may be under way
            self.connect(self._links)
            self._schedule = schedule
        if self._graph is None:
            raise InputError(
                "This SecureSocialTerm was copied or loaded, so it has no session with the social "
                "party. Call its connect() to train with it."
            )
        return self._graph

    def _table(self, vectors: Tensor | nn.Embedding) -> Tensor:
        table = vectors.weight if isinstance(vectors, nn.Embedding) else vectors
        if not isinstance(table, Tensor):
            found = f"a {type(table).__name__}"
        elif table.ndim != 2 or len(table) != self._users or not table.is_floating_point():
            found = f"{table.dtype} of shape {tuple(table.shape)}"
        else:
            return table
        raise InputError(
            f"The social term needs an nn.Embedding or a float tensor with one row for each of the "
            f"{self._users} users, not {found}. Pass the whole table of user vectors."
        )


def _as_array(table: Tensor) -> np.ndarray:
    return table.detach().to_dense().cpu().double().numpy()


def _check_options(reduction: str, refresh: float, has_samples: bool) -> None:
    if reduction not in ("sum", "mean"):
        raise InputError(f"reduction is 'sum' or 'mean', like your loss, not {reduction!r}.")
    if reduction == "mean" and not has_samples:
        raise InputError(
            "reduction='mean' divides by the number of training examples, so it needs samples=: "
            "the user's row for each of them."
        )
    if not isinstance(refresh, int | float | np.number) or not 0 < refresh < math.inf:
        raise InputError(f"refresh is a number of epochs above 0, not {refresh!r}.")


def _distinct_ids(user_ids: Iterable[object] | None) -> list[str]:
    found = [] if user_ids is None else as_ids(user_ids)
    ids = [user for user in found if user is not None]
    if not ids or len(set(ids)) != len(found):
        raise InputError(
            "SecureSocialTerm needs user_ids: one distinct id for each row of vectors."
        )
    return ids
