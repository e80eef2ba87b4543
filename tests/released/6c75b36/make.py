"""Writes stored/, with the released code. Never run it with a later one: that is the point.

git worktree add ../released 6c75b36
PYTHONPATH=../released python tests/released/6c75b36/make.py
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sparsefed.model.newcomers.series_folder import SeriesFolder

import sparsefed
from sparsefed.tracking.mlflow_store import import_mlflow
from sparsefed.transport.certificates import write_trial_set

STORED = Path(__file__).resolve().parent / "stored"
# None of them names alpha, beta, the learning rate or the patience, so the release chose those.
CONFIGS = {
    "explicit": "model: {factors: 4, biases: true}\ntrain: {epochs: 40}",
    "unbiased": "model: {factors: 4}\ntrain: {refresh: 3}",
    "implicit": "model: {factors: 4, feedback: implicit}\ntrain: {epochs: 12}",
    "private": "model: {factors: 4, feedback: implicit}\ntrain: {epochs: 12}\n"
    "privacy: {release: private, epsilon: 4}",
}
COMMON = "split: {new_users: 0.2}\n"
SOCIAL = "policy: {ledger: spending.json, epsilon_budget: 12, max_members: 256}\n"
QUIET = {"tracking.uri": None, "compute.workers": 1}
STOP_AFTER = 3
# The first users have ratings on the first day, and the next ones by a later day. All have links.
FIRST_DAY, LATER_DAY, USERS = 120, 130, 140
WELCOMED, PENDING = ["u130", "u131"], ["u132", "u133"]


def write_data():
    """Even users like the even items and have even friends, and likewise the odd ones."""
    random, ratings, links = np.random.default_rng(0), [], []
    for user in range(USERS):
        liked = np.arange(40) % 2 == user % 2
        chances = np.where(liked, 9, 1) * np.linspace(2, 1, 40)
        for item in random.choice(40, 14, replace=False, p=chances / chances.sum()):
            ratings.append((f"u{user}", f"i{item}", 2 + 2 * liked[item] + random.integers(-1, 2)))
        steps = random.choice(np.arange(1, FIRST_DAY // 2), 5 if user < FIRST_DAY else 15, False)
        links += [(f"u{user}", f"u{(user + 2 * step) % FIRST_DAY}") for step in steps]
    frame = pd.DataFrame(ratings, columns=["user", "item", "rating"])
    frame[: 14 * FIRST_DAY].to_csv("ratings.csv", index=False)
    frame[: 14 * LATER_DAY].to_csv("later-ratings.csv", index=False)
    pd.DataFrame(links, columns=["user", "friend"]).to_csv("links.csv", index=False)
    Path("members.txt").write_text("".join(f"u{user}\n" for user in range(USERS)))
    Path("social.yaml").write_text(SOCIAL)
    for name, text in CONFIGS.items():
        Path(f"{name}.yaml").write_text(f"{text}\n{COMMON}")


def train(name, out, resume=False, changes=None):
    config = sparsefed.load_config(f"{name}.yaml", QUIET | (changes or {}))
    return sparsefed.train(config, out, resume)


def interrupt(name, out):
    step = sparsefed.SoRecTrainer.step

    def step_until_ctrl_c(trainer):
        if trainer.epoch == STOP_AFTER:
            raise KeyboardInterrupt
        return step(trainer)

    stopping = mock.patch.object(sparsefed.SoRecTrainer, "step", step_until_ctrl_c)
    with stopping, suppress(KeyboardInterrupt):
        train(name, out)
    assert not Path(out, "result.json").exists()


def interrupt_welcome(run, users):
    """Stop when the social party has stored and sent its replies, and we have yet to keep them."""
    store = SeriesFolder.store

    def store_until_answered(held, series):
        if series.pending is None:
            raise KeyboardInterrupt
        store(held, series)

    stopping = mock.patch.object(SeriesFolder, "store", store_until_answered)
    with stopping, suppress(KeyboardInterrupt):
        sparsefed.welcome(run, users)
    assert Path(run, "series/batch-keys.json").exists()


def outcome(folder):
    model = sparsefed.load_model(folder)
    result = json.loads(Path(folder, "result.json").read_text())
    users = [*(f"u{user}" for user in range(20)), *WELCOMED, *PENDING, "stranger"]
    items = [f"i{at}" for at in range(len(users))]
    return {
        "users": users,
        "items": items,
        "predictions": model.predict(users, items).tolist(),
        "lists": [item for _, _, item, _ in model.recommend(users, n=3)],
        "metrics": {name: value for name, value in result["metrics"].items() if value is not None},
        "best_epoch": result["best_epoch"],
        "epochs": result["cost"]["epochs"],
    }


def continued(name, folder, scratch, changes=None):
    copy = shutil.copytree(folder, scratch / folder)
    return outcome(train(name, copy, True, changes).folder)


def local_runs(scratch):
    expected = {}
    for name in CONFIGS:
        interrupt(name, f"{name}-interrupted")
        expected[f"{name}-interrupted"] = continued(name, f"{name}-interrupted", scratch)
    for name in ("explicit", "implicit", "private"):
        folder = train(name, f"{name}-finished").folder
        if name == "private":
            assert sparsefed.welcome(folder, WELCOMED).added == len(WELCOMED)
        expected[f"{name}-finished"] = outcome(folder)
    for name in ("implicit", "private"):
        longer = {"train.epochs": 16}
        expected[f"{name}-longer"] = continued(name, f"{name}-finished", scratch, longer)
    return expected


@contextmanager
def serving(*overrides):
    """Yield the keys with which a rating party reaches a real `serve`."""
    tls = ["peer.cert=certs/social.pem", "peer.key=certs/social.key", "peer.ca=certs/ca.pem"]
    command = [sys.executable, "-m", "sparsefed", "serve", "social.yaml", "compute.workers=1"]
    command += ["peer.address=127.0.0.1:0", *tls, *overrides]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            listening = next(line for line in server.stderr if "Listening" in line)
            yield {
                "peer.address": re.search(r"127\.0\.0\.1:\d+", listening)[0],
                "peer.cert": "certs/rating.pem",
                "peer.key": "certs/rating.key",
                "peer.ca": "certs/ca.pem",
            }
        finally:
            server.terminate()


def served_runs(scratch):
    """Three series in one ledger. `served-unlisted` is with a server that has no data.members."""
    write_trial_set(Path("certs"))
    expected = {}
    with serving() as peer:
        train("private", "served-unlisted", changes=peer)
        sparsefed.welcome("served-unlisted", WELCOMED)
    with serving("data.members=members.txt") as peer:
        for run in ("served-finished", "served-pending"):
            train("private", run, changes=peer)
            sparsefed.welcome(run, WELCOMED)
        interrupt_welcome("served-pending", PENDING)
        copy = shutil.copytree("served-pending", scratch / "served-pending")
        sparsefed.welcome(copy, PENDING)  # sending stored replies again changes no record
        expected["served-pending-welcomed"] = outcome(copy)
    shutil.rmtree("certs")
    Path("spending.json.lock").unlink()
    return expected | {str(run): outcome(run) for run in Path().glob("served-*")}


def mlflow_model(scratch):
    uri, mlflow = f"sqlite:///{scratch}/mlflow.db", import_mlflow()
    result = train("private", scratch / "tracked", changes={"tracking.uri": uri})
    mlflow.set_tracking_uri(uri)
    found = mlflow.artifacts.download_artifacts(f"runs:/{result.mlflow_run_id}/model")
    # The copy of the source is used only where sparsefed is not installed.
    shutil.copytree(found, "mlflow-model", ignore=shutil.ignore_patterns("*.zip", "__pycache__"))
    expected, model = outcome(result.folder), mlflow.pyfunc.load_model(found)
    pairs = pd.DataFrame({"user": expected["users"], "item": expected["items"]})
    lists = model.predict(pairs[["user"]], {"n": 3})["items"]
    return expected | {
        "predictions": model.predict(pairs).tolist(),
        "lists": [item for items in lists for item in items],
    }


def main(scratch):
    write_data()
    expected = local_runs(scratch) | served_runs(scratch)
    expected["mlflow-model"] = mlflow_model(scratch)
    for picture in Path().glob("*/curves.png"):
        picture.unlink()  # large, and never read
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    shutil.rmtree(STORED, ignore_errors=True)
    STORED.mkdir()
    os.chdir(STORED)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
