"""One party of a benchmark, which runs in a process of its own."""

import socket
import time
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from sparsefed.compute.choice import open_pool
from sparsefed.compute.pool import Pool
from sparsefed.config.protocol import ComputeConfig
from sparsefed.protocols.base import ProductSpec, RatingHalf, open_shares, send_share
from sparsefed.protocols.registry import find
from sparsefed.transport.channel import Channel


def inputs(spec: ProductSpec) -> Iterator[np.ndarray]:
    """Each epoch's X: random up to the limit. No protocol's cost depends on the values."""
    x = np.random.default_rng(0).integers(-spec.max_value, spec.max_value + 1, spec.shape)
    return (x if epoch == 0 else np.roll(x, epoch) for epoch in range(spec.epochs))


def checksum(product: np.ndarray) -> int:
    """Stands for a product when it is compared with the clear one."""
    return zlib.crc32(np.ascontiguousarray(product, np.int64).data)


def _reading(half: RatingHalf, start: float) -> dict[str, Any]:
    channel = half.channel
    return {
        "seconds": time.perf_counter() - start,
        "to_social": channel.sent_bytes,
        "to_rating": channel.received_bytes,
        "rounds": channel.rounds,
        "parts": {name: asdict(cost) for name, cost in half.parts.items()},
    }


def _play_rating(spec: ProductSpec, channel: Channel, pool: Pool) -> dict[str, Any]:
    protocol, values = find(spec), inputs(spec)
    channel.recv("ready")
    start = time.perf_counter()
    channel.send("start")
    half = protocol.rating(spec, channel, pool)
    half.setup()
    channel.recv("ready")
    setup = _reading(half, start)
    channel.send("start")  # only now, or the first epoch's messages would count as set-up
    checksums = [checksum(open_shares(channel, half.multiply(x), half.modulus)) for x in values]
    return {"setup": setup, "total": _reading(half, start), "checksums": checksums}


def _play_social(spec: ProductSpec, matrix: sparse.csr_array, channel: Channel, pool: Pool) -> None:
    protocol = find(spec)
    channel.send("ready")
    channel.recv("start")
    half = protocol.social(spec, matrix, channel, pool)
    half.setup()
    channel.send("ready")
    channel.recv("start")
    for _ in range(spec.epochs):
        send_share(channel, half.multiply(), half.modulus)


def play(
    end: socket.socket, spec: ProductSpec, compute: ComputeConfig, matrix: sparse.csr_array | None
) -> dict[str, Any]:
    """Be the social party if there is a matrix. The rating party returns its readings."""
    with Channel.over(end, None) as channel, open_pool(compute) as pool:
        if matrix is None:
            return _play_rating(spec, channel, pool)
        _play_social(spec, matrix, channel, pool)
        return {}
