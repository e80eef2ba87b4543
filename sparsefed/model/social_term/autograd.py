"""Secure products as nodes of torch's autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sparsefed.errors import InputError

LinearMap = Callable[[Tensor], Tensor]


def linear(x: Tensor, times: LinearMap, times_transpose: LinearMap) -> Tensor:
    """``times(x)``, with derivatives of every order. Each backward pass calls the other map."""
    return _Linear.apply(x, times, times_transpose)


def penalty(vectors: Tensor, gradient: Tensor, times_hessian: LinearMap | None) -> Tensor:
    """A quadratic form from its gradient, so that the backward pass needs no second product.

    Only a second derivative calls ``times_hessian``. Without one, it raises an error.
    """
    return _Penalty.apply(vectors, _Gradient.apply(vectors, gradient, times_hessian))


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, times: LinearMap, times_transpose: LinearMap) -> Tensor:
        ctx.maps_backward = times_transpose, times
        return times(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return linear(upstream, *ctx.maps_backward), None, None


class _Penalty(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return (vectors * gradient).sum() / 2

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream * ctx.saved_tensors[0], None


class _Gradient(torch.autograd.Function):
    """Ties a gradient that is already known to its vectors, for ``create_graph=True``."""

    @staticmethod
    def forward(
        ctx: Any, vectors: Tensor, gradient: Tensor, times_hessian: LinearMap | None
    ) -> Tensor:
        ctx.set_materialize_grads(False)  # so that a first derivative arrives here as None
        ctx.times_hessian = times_hessian
        return gradient.view_as(gradient)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None) -> tuple[Tensor | None, None, None]:
        if upstream is None:
            return None, None, None
        if ctx.times_hessian is None:
            raise InputError(
                "The social penalty has a second derivative only for the whole table, with "
                "model.symmetrize and with neither samples= nor refresh=. Otherwise its gradient "
                "is an estimate, or is no function's gradient. friend_sums has every derivative."
            )
        return linear(upstream, ctx.times_hessian, ctx.times_hessian), None, None
