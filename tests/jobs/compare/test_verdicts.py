"""A short form of scripts/bench/verdicts.py."""

import runpy
from pathlib import Path

import numpy as np

SCRIPT = Path(__file__).parents[3] / "scripts" / "bench" / "verdicts.py"
QUICK = ["compare.seeds=2", "train.epochs=2"]


def test_one_private_release_tells_random_links_from_the_demos(monkeypatch):
    random = np.random.default_rng(0)

    def seeded_noise(scales, groups):
        return (
            random.laplace(0, np.reshape(scales, (-1, 1)), (len(scales), groups))
            .round()
            .astype(int)
        )

    monkeypatch.setattr("sparsefed.protocols.tally.noise.sample", seeded_noise)
    in_the_clear = runpy.run_path(str(SCRIPT))["in_the_clear"]
    helped = [
        in_the_clear(kind, seed, QUICK).verdict.startswith("The graph helped")
        for kind, seed in [("random", 0), ("random", 1), ("random", 2), ("demo", 0)]
    ]
    assert helped == [False, False, False, True]
