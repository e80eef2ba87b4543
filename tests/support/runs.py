"""Small data and helpers for the tests of whole runs."""

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from sparsefed.cli.main import app
from sparsefed.config.load import dump_config, flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.model.trainer import SoRecTrainer

USERS, ITEMS = 40, 25


def small_frames(users=USERS, seed=0):
    """Ratings from two communities, and links within them."""
    random = np.random.default_rng(seed)
    ratings = [
        (f"u{user}", f"i{item}", 2 + 2 * (user % 2 == item % 2) + int(random.integers(-1, 2)))
        for user in range(users)
        for item in random.choice(ITEMS, 10, replace=False)
    ]
    links = {
        (f"u{user}", f"u{(user + 2 * step) % users}")
        for user in range(users)
        for step in random.integers(1, users // 2, 1 + user % 2)
    }
    return (
        pd.DataFrame(ratings, columns=["user", "item", "rating"]),
        pd.DataFrame(sorted(links), columns=["user", "friend"]),
    )


def small_config(folder, overrides=None, users=USERS):
    """Write the small set and its config.yaml into the folder, and return the config."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in zip(("ratings", "links"), small_frames(users), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
    settings = {
        "data.dir": str(folder),
        # Stated, so that the config and its file, which names every key, give the same model.
        **{key: flatten(load_config({}))[key] for key in CHOSEN_KEYS},
        "model.factors": 3,
        "train.epochs": 6,
        "train.patience": None,
        "compute.workers": 1,
        "policy.max_members": 4 * users,  # the file would name the default, which is slow to pad to
        "tracking.uri": None,
    }
    config = load_config({}, settings | (overrides or {}))
    (folder / "config.yaml").write_text(dump_config(config))
    return config


def command(*arguments):
    """Run the command line in this process. An unexpected exception fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def stored_arrays(run, name="model/model.npz"):
    with np.load(run / name) as archive:
        return {key: archive[key].tobytes() for key in archive}


def fail_after_epoch(monkeypatch, epoch, error):
    """Raise at the worst moment: the next step has changed the trainer and has not returned."""
    step = SoRecTrainer.step

    def failing_step(trainer):
        figures = step(trainer)
        if trainer.epoch > epoch:
            monkeypatch.setattr(SoRecTrainer, "step", step)
            raise error
        return figures

    monkeypatch.setattr(SoRecTrainer, "step", failing_step)
