import numpy as np
import pandas as pd
import pytest

from sparsefed import load_config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.party.rating.series.held_out import PARTS, HeldOutRatings

ROWS = [(f"u{u}", f"i{i}", 1 + (u + i) % 5) for u in range(60) for i in range(20)]


def split(count, *overrides):
    config = load_config({}, overrides)
    rows = [ROWS[at] for at in np.random.default_rng(0).permutation(len(ROWS))[:count]]
    ratings = load_ratings(config, pd.DataFrame(rows, columns=["user", "item", "rating"]))
    return split_ratings(ratings, config.split, config.seed), config


def pairs(dataset, part):
    held = getattr(dataset, part)
    ids = dataset.users.ids, dataset.items.ids
    return {(ids[0][u], ids[1][i]) for u, i in zip(held.user, held.item, strict=True)}


def test_grown_data_keeps_every_known_rating_in_its_part_day_after_day():
    held_out, before = HeldOutRatings(), None
    for count in (300, 600, 900, 1200):
        fresh, config = split(count, f"seed={count}")
        dataset = held_out.applied_to(fresh, config)
        if before is not None:
            assert pairs(before, "train") & pairs(fresh, "test")
            assert all(pairs(before, part) <= pairs(dataset, part) for part in PARTS)
        assert sum(len(getattr(dataset, part)) for part in PARTS) == count
        assert len(dataset.test) / count == pytest.approx(0.2, abs=0.03)
        held_out, before = held_out.including(dataset, config), dataset
        assert pairs(held_out.applied_to(fresh, config), "test") == pairs(dataset, "test")


def test_under_another_split_what_shaped_a_ballot_is_never_held_out(caplog):
    first, config = split(600)
    held_out = HeldOutRatings().including(first, config)
    fresh, config = split(1200, "split.test=0.5")
    second = held_out.applied_to(fresh, config)
    assert pairs(second, "test") == pairs(fresh, "test") - pairs(first, "train") != set()
    assert not pairs(second, "validation") & pairs(first, "train")
    assert "have shaped" in caplog.text
    fresh, other = split(1200, "split.test=0.4", "seed=1")
    third = held_out.including(second, config).applied_to(fresh, other)
    assert pairs(first, "train") | pairs(second, "train") <= pairs(third, "train")
