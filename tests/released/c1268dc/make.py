"""Writes stored/, with the released code. Never run it with a later one: that is the point.

git worktree add ../released c1268dc
PYTHONPATH=../released python tests/released/c1268dc/make.py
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

import pandas as pd

import sparsefed
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.series.messages import Answered
from sparsefed.tracking.mlflow_store import import_mlflow
from sparsefed.transport.certificates import write_trial_set

STORED = Path(__file__).resolve().parent / "stored"
EARLIER = STORED.parents[1] / "6c75b36" / "stored"  # its data serves again
DATA = ("ratings.csv", "later-ratings.csv", "links.csv", "members.txt", "social.yaml")
PRIVATE = "train: {epochs: 6}\nprivacy: {release: private, epsilon: 4}"
CONFIGS = {
    "exact": "model: {factors: 4, alpha: 2}\ntrain: {epochs: 12, refresh: 2}",
    "lists": "model: {factors: 4, feedback: implicit}",
    "private": f"model: {{factors: 4, feedback: implicit}}\n{PRIVATE}",
    "private-stars": f"model: {{factors: 4}}\n{PRIVATE}",
}
COMMON = "split: {new_users: 0.2}\n"
QUIET = {"tracking.uri": None, "compute.workers": 1}
STOP_AFTER = 3
WELCOMED, PENDING, ERASED = ["u130", "u131"], ["u132", "u133"], ["u20", "u21", "u136"]


def write_data():
    for name in DATA:
        shutil.copyfile(EARLIER / name, name)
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
    """Stop when the social party has stored its replies, and we have yet to read them."""

    def stop(line, store):
        Answered.receive(line._peer.channel)
        raise KeyboardInterrupt

    with mock.patch.object(SeriesLine, "_read_answer", stop), suppress(KeyboardInterrupt):
        sparsefed.welcome(run, users)
    assert sparsefed.load_model(run).falls_back(users).all()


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


def local_runs(scratch):
    expected = {}
    for name in ("exact", "lists"):
        folder = f"{name}-interrupted"
        interrupt(name, folder)
        copy = shutil.copytree(folder, scratch / folder)
        expected[folder] = outcome(train(name, copy, True).folder)
    train("exact", "exact-finished")
    train("private-stars", "local")
    assert sparsefed.welcome("local", WELCOMED).added == len(WELCOMED)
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
    """Three series in one ledger.

    `served-later` continues `served-first`. `served-pending` has a request whose answer it never
    read. `served-unlisted` is with a server that has no data.members.
    """
    write_trial_set(Path("certs"))
    with serving() as peer:
        train("private", "served-unlisted", changes=peer)
        sparsefed.welcome("served-unlisted", WELCOMED)
    with serving("data.members=members.txt") as peer:
        for run in ("served-first", "served-pending"):
            train("private", run, changes=peer)
            sparsefed.welcome(run, [*WELCOMED, ERASED[-1]])
        train("private", "served-later", changes=peer | {"privacy.reuse": "served-first"})
        sparsefed.forget("served-later", ERASED)
        interrupt_welcome("served-pending", PENDING)
        copy = shutil.copytree("served-pending", scratch / "served-pending")
        sparsefed.welcome(copy, PENDING)  # sending stored replies again changes no record
    shutil.rmtree("certs")
    Path("spending.json.lock").unlink()
    return {"served-pending-welcomed": outcome(copy)}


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
    expected |= {path.parent.name: outcome(path.parent) for path in Path().glob("*/result.json")}
    expected["mlflow-model"] = mlflow_model(scratch)
    for picture in Path().glob("*/curves.png"):
        picture.unlink()  # large, and never read
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    # Stores note absolute paths, which should be nobody's own.
    with tempfile.TemporaryDirectory() as folder:
        (work := Path(folder, "stored")).mkdir()
        os.chdir(work)
        main(Path(folder))
        shutil.rmtree(STORED, ignore_errors=True)
        shutil.copytree(work, STORED)
