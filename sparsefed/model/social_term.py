"""The social penalty as a torch module, so that any training loop can use the protocols."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.config.tracking import TrackingConfig
from sparsefed.data.typed_ids import as_ids
from sparsefed.errors import ConfigError, InputError
from sparsefed.model.fitting.laplacian import Laplacian
from sparsefed.party.graph import Cost, Graph

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    Rows: TypeAlias = Tensor | np.ndarray | Series | Sequence[int]

# The mean of all vectors is taken anew once batches have held this share of the table's rows, so
# that a step's work follows the batch and not the table.
RECENTRE_SHARE = 1 / 8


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

    ``torch.compile`` compiles the code around the term, and runs the term itself as it is.
    """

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
    ) -> None:
        super().__init__()
        self.config = load_config(config)
        if self.config.privacy.release != "exact":
            raise ConfigError(
                "privacy.release: SecureSocialTerm opens the exact social term. "
                "Set it to `exact`, or train with SoRecTrainer, which also takes `private`."
            )
        if refresh is None:
            refresh = 1 if samples is None else self.config.train.refresh
        _check_options(reduction, refresh, samples is not None)
        self.reduction, self.refresh = reduction, refresh
        self._ids = None if graph is not None and user_ids is None else _distinct_ids(user_ids)
        self._users = len(self._ids or ()) if graph is None else len(graph.linked)
        self._epoch = (
            None if samples is None else _EpochShares(_rows(samples, self._users), self._users)
        )
        self._estimates = samples is not None or refresh > 1
        vars(self).update(_no_session(), _graph=graph)
        if graph is None:
            self.connect(links)

    _graph: Graph | None
    _exits: ExitStack | None
    _laplacian: Laplacian | None
    _centre: Tensor | None
    _planned: int  # products
    _age: int  # rows since the last product
    _centre_age: int

    @property
    def cost(self) -> Cost:
        """The products, seconds and bytes spent so far."""
        return Cost() if self._graph is None else self._graph.cost

    def connect(self, links: "DataFrame | None" = None) -> Self:
        """Start a session with the social party. A copied or loaded term has none."""
        from sparsefed.party.rating.session import connect

        self.close()
        exits = ExitStack()
        graph = exits.enter_context(connect(self.config, _distinct_ids(self._ids), links))
        vars(self).update(_no_session(), _graph=graph, _exits=exits)
        return self

    def plan(self, factors: int, calls: int, may_stop_early: bool = False) -> None:
        """Announce the products to come, so that no more is prepared than they need."""
        self._connected().plan(self._laplacian_for(factors).columns, calls, may_stop_early)
        self._planned = calls

    @torch.compiler.disable
    def gradient(self, vectors: Tensor | nn.Embedding) -> Tensor:
        """The penalty's gradient for the whole table U: (α/2)·L·U, in U's dtype, on its device."""
        return self._gradient(self._table(vectors), None, True)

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
        if users is None:
            own = (
                table
                if isinstance(vectors, Tensor)
                else _look_up(vectors, torch.arange(len(table)))
            )
            return _Penalty.apply(own, self._gradient(table, None, trains))
        if self._epoch is None:
            raise InputError(
                "To take a batch, SecureSocialTerm needs samples=: the user's row for each "
                "training example. Without it, α would count once for every batch."
            )
        batch = _rows(users, self._users)
        gradient = self._gradient(table, (rows := self._epoch.with_idle(batch)), trains, len(batch))
        shares = self._epoch.shares[rows, None]
        if self.reduction == "mean":
            shares = shares * (self._epoch.length / max(len(batch), 1))
        if trains:
            self._epoch.advance(len(batch))
        return _Penalty.apply(_look_up(vectors, rows), gradient * shares.to(gradient))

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
        if self._exits is not None:
            self._exits.__exit__(kind, error, trace)

    def __getstate__(self) -> dict[str, Any]:
        """What a copy or a file gets: no session, nothing opened, and no MLflow password."""
        config = self.config.model_copy(update={"tracking": TrackingConfig()})
        return {**super().__getstate__(), **_no_session(), "config": config}

    def _gradient(self, table: Tensor, rows: Tensor | None, trains: bool, batch: int = 0) -> Tensor:
        """Those rows of the gradient, from a new product if training has made one due."""
        length = self._epoch.length if self._epoch else 1
        weight = self.config.model.alpha / 2 / (length if self.reduction == "mean" else 1)
        laplacian, picked = (
            self._laplacian_for(table.shape[1]),
            slice(None) if rows is None else rows,
        )
        product = None
        if trains and (not laplacian.ready or self._age >= self.refresh * length):
            product = self._product(laplacian, table)
        if trains:
            self._age += length if rows is None else batch
        if product is not None:
            return torch.from_numpy(product * weight)[picked].to(table)
        own = table.detach()[picked]
        if not laplacian.ready:
            return torch.zeros_like(own)
        if self._centre is None or not trains or self._centre_age >= RECENTRE_SHARE * len(table):
            self._centre, self._centre_age = laplacian.centre(table), 0
        self._centre_age += len(own)
        return laplacian.estimate(own, self._centre, picked).mul_(weight)

    def _product(self, laplacian: Laplacian, table: Tensor) -> np.ndarray:
        if not self._planned:
            train = self.config.train
            products = math.ceil(train.epochs / self.refresh)
            self.plan(table.shape[1], products, train.patience is not None)
        product = laplacian.product(self._connected(), table)
        self._planned -= 1
        self._age, self._centre = 0, None
        return product

    def _laplacian_for(self, factors: int) -> Laplacian:
        if self._laplacian is None or self._laplacian.factors != factors:
            self._laplacian, self._planned = Laplacian(self.config, factors, self._estimates), 0
        return self._laplacian

    def _connected(self) -> Graph:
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


class _EpochShares:
    """Spreads the users over an epoch's batches, so that each one's term counts once."""

    def __init__(self, samples: Tensor, users: int) -> None:
        if not len(samples):
            raise InputError("samples is empty. Give the user's row for each training example.")
        counts = torch.bincount(samples, minlength=users)
        self.length = len(samples)
        self.shares = 1 / counts.clamp(min=1).double()
        self._idle = torch.nonzero(counts == 0)[:, 0]
        self._done = 0

    def with_idle(self, batch: Tensor) -> Tensor:
        """The batch, and its turn of the users who have no example and follow their friends."""
        count = len(self._idle)
        start, end = (done * count // self.length for done in (self._done, self._done + len(batch)))
        return torch.cat([batch, self._idle[torch.arange(start, end) % max(count, 1)]])

    def advance(self, examples: int) -> None:
        self._done = (self._done + examples) % self.length


class _Penalty(torch.autograd.Function):
    """A quadratic form from its gradient, so that the backward pass needs no second product."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return (vectors * gradient).sum() / 2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream * ctx.saved_tensors[0], None


def _no_session() -> dict[str, Any]:
    """The attributes of a term that has no session and has opened nothing."""
    held = dict.fromkeys(("_graph", "_exits", "_laplacian", "_centre"))
    return held | {"_planned": 0, "_age": 0, "_centre_age": 0}


def _look_up(vectors: Tensor | nn.Embedding, rows: Tensor) -> Tensor:
    if isinstance(vectors, Tensor):
        return vectors[rows]
    # Calling the module would apply max_norm, which changes rows in place under autograd.
    rows = rows.to(vectors.weight.device)
    return nn.functional.embedding(rows, vectors.weight, vectors.padding_idx, sparse=vectors.sparse)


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


def _rows(values: "Rows", users: int) -> Tensor:
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values).ravel()
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= users):
        raise InputError(
            f"samples and a batch's users are rows of the table, as nn.Embedding takes them: "
            f"integers from 0 to {users - 1}. The ids go in user_ids."
        )
    return torch.from_numpy(array.astype(np.int64))


def _distinct_ids(user_ids: Iterable[object] | None) -> list[str]:
    found = [] if user_ids is None else as_ids(user_ids)
    ids = [user for user in found if user is not None]
    if not ids or len(set(ids)) != len(found):
        raise InputError(
            "SecureSocialTerm needs user_ids: one distinct id for each row of vectors."
        )
    return ids
