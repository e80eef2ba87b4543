import random

import numpy as np
import pytest
from coincurve import PublicKey

from sparsefed.crypto.curve import group
from sparsefed.crypto.curve.group import ORDER


@pytest.mark.parametrize("count", [5, 1100], ids=["one by one", "buckets"])
def test_a_weighted_sum_is_right_even_where_some_of_its_terms_cancel(count):
    draw = random.Random(0).randrange
    logs = [draw(1, ORDER) for _ in range(count)]
    scalars = [draw(2 ** draw(257)) for _ in logs]
    logs[:3], scalars[:3] = [7, -7, 9], [ORDER - 1, ORDER - 1, 0]
    total = sum(scalar * log for scalar, log in zip(scalars, logs, strict=True))
    points = group.base_times([*logs, 1])
    assert group.cancel_out([*scalars, -total], points)
    assert not group.cancel_out([*scalars, 1 - total], points)


@pytest.mark.parametrize("size", [group.POINT_BYTES, group.WIDE_POINT_BYTES])
def test_points_travel_in_the_standard_encoding(size):
    text = PublicKey.from_secret(group.scalar_bytes(35)).format(size == group.POINT_BYTES)
    assert group.written(group.times([7], group.base_times([5])), size).tobytes() == text
    points, sound = group.read(bytes(size) + text, size)
    assert sound.tolist() == [False, True] and group.written(points[1:], size).tobytes() == text


@pytest.mark.parametrize("by_copy", [True, False])
def test_stored_points_are_read_back_whatever_the_librarys_own_form(by_copy, monkeypatch):
    if not by_copy:
        monkeypatch.setattr(group, "_own_form_is_backwards", lambda: False)
    points = group.base_times([group.random_scalar() for _ in range(9)])
    for some in (points, points[:0]):
        assert np.array_equal(group.read_again(group.written(some, group.WIDE_POINT_BYTES)), some)
