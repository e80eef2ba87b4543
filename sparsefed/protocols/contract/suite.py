"""What every protocol owes: shares that add up to L·X exactly or a refusal, and true facts."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytest
from scipy import sparse

from sparsefed.errors import LimitError, PeerError
from sparsefed.protocols import registry
from sparsefed.protocols.contract.harness import (
    Tamper,
    check_exact,
    random_matrix,
    random_values,
    run,
)
from sparsefed.protocols.spec import MAX_RING_BITS, ProductSpec
from sparsefed.protocols.steps.locations import off_diagonal

# Those of the default config on a graph without weights.
USUAL_LIMITS = {"max_value": 2**19 - 1, "max_row_sum": 2**13}


class ProtocolContract:
    """The contract's tests. They catch slips, and are no proof that a protocol is secure.

    Attributes:
        name: The protocol's name. Its package must be installed.
        settings: Fields of the ``ProductSpec`` to test with, such as ``{"layout": "paper"}``.
        boundaries: Pairs of users and factors to try, on either side of any packing boundary.
        is_slow: Whether to test with as few users and runs as possible.
    """

    name: ClassVar[str]
    settings: ClassVar[Mapping[str, Any]] = {}
    boundaries: ClassVar[Sequence[tuple[int, int]]] = ((1, 1), (2, 7), (17, 2))
    is_slow: ClassVar[bool] = False

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        if "boundary" in metafunc.fixturenames:
            metafunc.parametrize("boundary", self.boundaries, ids=str)

    def _spec(self, users: int, factors: int, epochs: int = 1, **changes: Any) -> ProductSpec:
        fields = {**USUAL_LIMITS, **self.settings, **changes}
        return ProductSpec(self.name, users, factors, epochs, **fields)

    def _small(self, epochs: int = 1) -> ProductSpec:
        return self._spec(3, 2, epochs) if self.is_slow else self._spec(9, 3, epochs)

    def test_random_weighted_directed_graph(self) -> None:
        spec = self._small(epochs=2)
        check_exact(spec, random_matrix(spec.users, 0.6, seed=1))

    def test_empty_graph(self) -> None:
        spec = self._small()
        check_exact(spec, np.zeros((spec.users, spec.users), np.int64))

    @pytest.mark.parametrize("weight", [0, -7])
    def test_one_user(self, weight: int) -> None:
        check_exact(self._spec(1, 2), np.array([[weight]]))

    def test_self_links_alone(self) -> None:
        spec = self._small()
        check_exact(spec, np.diag(np.arange(spec.users) - 1))

    def test_a_hub_linked_to_everyone(self) -> None:
        spec = self._small() if self.is_slow else self._spec(20, 2)
        matrix = np.eye(spec.users, dtype=np.int64)
        matrix[0, :] = matrix[:, 0] = -1
        matrix[0, 0] = spec.users - 1
        check_exact(spec, matrix)

    def test_weights_that_cancel_or_are_zero(self) -> None:
        # Row 0 has a stored zero and a repeated entry that cancels. Row 1 cancels on this X.
        weights, columns, offsets = [0, 5, -5, 2, -4, 2], [1, 2, 2, 1, 2, 2], [0, 3, 5, 6]
        matrix = sparse.csr_array((weights, columns, offsets), shape=(3, 3))
        x = np.array([[9, 9], [4, -6], [2, -3]])
        outcome = check_exact(self._spec(3, 2), matrix, [x])
        assert not outcome.opened[0][:2].any()

    def test_x_of_zeros_then_partly_zeros(self) -> None:
        spec = self._small(epochs=2)
        zeros, partly = np.zeros(spec.shape, np.int64), random_values(spec)[0]
        partly[::2] = 0
        check_exact(spec, random_matrix(spec.users, 0.7), [zeros, partly])

    def test_sizes_around_packing_boundaries(self, boundary: tuple[int, int]) -> None:
        users, factors = boundary
        matrix = np.random.default_rng(users).choice([-3, -1, 1, 2], (users, users))
        check_exact(self._spec(users, factors), matrix)

    @pytest.mark.parametrize(
        ("max_value", "max_row_sum"),
        [(2**19 - 1, 2**21), (2**20 - 1, 2 ** (MAX_RING_BITS - 21)), (1, 1)],
    )
    def test_values_at_the_limits(self, max_value: int, max_row_sum: int) -> None:
        spec = self._spec(3, 2, max_value=max_value, max_row_sum=max_row_sum)
        half = max_row_sum // 2
        matrix = [[0, max_row_sum, 0], [half, half - max_row_sum, 0], [0, 0, -max_row_sum]]
        x = np.array([[1, -1], [-1, 1], [1, -1]]) * max_value
        opened = check_exact(spec, np.array(matrix), [x]).opened[0]
        assert (abs(opened) == max_value * max_row_sum).all()

    @pytest.mark.parametrize("value", [2**19, -(2**19), -(2**63)])
    def test_a_value_past_the_limit_is_refused(self, value: int) -> None:
        spec, unused = self._small(), _no_channel_or_pool()
        x = np.zeros(spec.shape, np.int64)
        x[-1, -1] = value
        with pytest.raises(LimitError, match="max_value"):
            registry.get(self.name).rating(spec, *unused).multiply(x)

    @pytest.mark.parametrize("row", [[2**12, -(2**12), 1], [2**62, 2**62, 2**62]])
    def test_a_row_past_the_limit_is_refused(self, row: list[int]) -> None:
        matrix, unused = sparse.csr_array([[0] * 3, row, [0] * 3]), _no_channel_or_pool()
        with pytest.raises(LimitError, match="max_degree"):
            registry.get(self.name).social(self._spec(3, 2), matrix, *unused)

    def test_shares_and_messages_look_random_on_inputs_that_are_not(self) -> None:
        """With X = 0 and even weights, a share that lacks its mask is zero or even."""
        if not registry.get(self.name).encrypts:
            pytest.skip("it declares that it does not encrypt")
        spec = self._spec(2 if self.is_slow else 4, 8, epochs=2)
        matrix = sparse.csr_array(np.full((spec.users, spec.users), 2))
        outcome = run(spec, matrix, [np.zeros(spec.shape, np.int64)] * 2)
        for shares in (outcome.rating_shares, outcome.social_shares):
            values = np.array(shares)
            assert np.unique(values).size >= values.size - 1
            assert 0 < (values & 1).sum() < values.size
        for _, kind, payload in outcome.messages:
            assert len(zlib.compress(payload, 1)) > 0.9 * len(payload), kind

    def test_messages_follow_from_public_values_alone(self) -> None:
        if registry.get(self.name).shows_links:
            pytest.skip("it declares that it shows who is linked")
        spec = self._small()
        empty = run(spec, random_matrix(spec.users, 0), random_values(spec, seed=0))
        dense = run(spec, random_matrix(spec.users, 0.9), random_values(spec, seed=1))
        assert empty.transcript == dense.transcript

    def test_counted_traffic_matches_a_real_run(self) -> None:
        if (count := registry.get(self.name).count) is None:
            pytest.skip("it does not count its costs")
        spec = self._small(epochs=2)
        matrix = random_matrix(spec.users, 0.7, seed=3)
        counts = count(spec, np.diff(off_diagonal(matrix).indptr))
        expected = counts.setup + counts.epoch * spec.epochs
        messages = run(spec, matrix, random_values(spec)).messages
        for sender, counted in (("rating", expected.to_social), ("social", expected.to_rating)):
            real = sum(len(payload) for who, _, payload in messages if who == sender)
            assert counted == pytest.approx(real, rel=0.1)
        assert expected.cpu_seconds(budget=0) > 0

    def test_each_kind_of_message_is_refused_at_the_wrong_size(self) -> None:
        if self.is_slow:
            pytest.skip("this takes a run for each kind of message")
        spec = self._spec(2, 2)
        inputs = (spec, sparse.csr_array([[1, -1], [-1, 1]]), random_values(spec))
        kinds = sorted({kind for _, kind, _ in run(*inputs).messages})
        for number, kind in enumerate(kinds):
            with pytest.raises(PeerError):
                run(*inputs, tamper=_resizing(kind, longer=number % 2 == 1))


def _no_channel_or_pool() -> tuple[Any, Any]:
    """A refusal must come before anything is sent or computed."""
    return None, None


def _resizing(target: str, longer: bool) -> Tamper:
    """Makes each message of one kind a byte longer or shorter."""

    def tamper(kind: str, payload: bytes) -> bytes:
        if kind != target:
            return payload
        return payload + b"\0" if longer or not payload else payload[:-1]

    return tamper
