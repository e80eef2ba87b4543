"""Real processes, real encryption and real signals."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from sparsefed import load_config, train
from sparsefed.runs.checkpoint import Checkpoint
from tests.support.runs import small_config, stored_arrays

ROOT = Path(__file__).parents[3]
UNFINISHED = {"run.json", "config.yaml", "tracking.jsonl", "checkpoint.npz"}
EXIT_SECONDS = 30


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return small_config(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def unbroken(config, tmp_path_factory):
    return train(config, tmp_path_factory.mktemp("unbroken")).folder


def survivors(scratch):
    """The processes that the doomed command started, known by the environment they inherit."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TMPDIR") == str(scratch):
                found.append(process)
    return found


def break_run(config, tmp_path, *doom, workers=1):
    """Return the exit code and the last line of a run that leaves nothing behind but its folder."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    arguments = ["train", f"{config.data.dir}/config.yaml", f"compute.workers={workers}"]
    ran = subprocess.run(
        [sys.executable, "-m", "tests.support.doomed", *doom, *arguments, "--out", "run"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch), "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    psutil.wait_procs(survivors(scratch), EXIT_SECONDS)
    assert not survivors(scratch)
    assert not [path for path in scratch.rglob("*") if path.is_file()]
    assert {path.name for path in (tmp_path / "run").glob("[!.]*")} <= UNFINISHED
    assert "Traceback" not in ran.stderr
    assert ran.stdout == ""
    return ran.returncode, ran.stderr.splitlines()


def check_resume(config, tmp_path, unbroken):
    train(config, tmp_path / "run", resume=True)
    assert stored_arrays(tmp_path / "run") == stored_arrays(unbroken)
    assert set(os.listdir(tmp_path / "run")) == set(os.listdir(unbroken))
    # The model is that of the best epoch, so the last epoch is compared too.
    ours, theirs = (Checkpoint.load(run / "checkpoint.npz") for run in (tmp_path / "run", unbroken))
    np.testing.assert_equal(ours.state, theirs.state)


# A kill while matching leaves the same files as one while preparing, so each party has one of them.
@pytest.mark.parametrize("moment", ["preparation", "epoch", "checkpoint"])
def test_the_rating_party_is_killed(config, unbroken, tmp_path, moment):
    workers = 2 if moment == "epoch" else 1
    code, lines = break_run(config, tmp_path, "rating", "SIGKILL", moment, workers=workers)
    assert code == -9
    assert not [line for line in lines if line.startswith("error")]
    assert (tmp_path / "run/checkpoint.npz").exists() == (moment in ("epoch", "checkpoint"))
    check_resume(config, tmp_path, unbroken)


@pytest.mark.parametrize("moment", ["matching", "epoch"])
def test_the_social_party_is_killed(config, unbroken, tmp_path, moment):
    code, lines = break_run(config, tmp_path, "social", "SIGKILL", moment)
    assert code == 1
    assert [line for line in lines if line.startswith("error")] == lines[-1:]
    assert "social party" in lines[-1]
    if moment == "epoch":
        check_resume(config, tmp_path, unbroken)


@pytest.mark.parametrize(
    ("name", "moment", "expected", "epoch"),
    [("SIGINT", "epoch", 130, 3), ("SIGTERM", "checkpoint", 143, 2)],
)
def test_a_signal_saves_and_exits(config, tmp_path, name, moment, expected, epoch):
    code, lines = break_run(config, tmp_path, "rating", name, moment)
    assert code == expected
    assert lines[-1].endswith("--out run --resume")
    assert Checkpoint.load(tmp_path / "run/checkpoint.npz").epoch == epoch


def test_a_checkpoint_holds_the_model_and_the_optimiser_and_no_mask(config, unbroken):
    state = Checkpoint.load(unbroken / "checkpoint.npz").state
    assert all(array.dtype.kind == "f" or array.ndim == 0 for array in state.values())
    clear = train(load_config(config, ["model.kind=mf"]), unbroken.with_name("clear")).folder
    assert state.keys() == Checkpoint.load(clear / "checkpoint.npz").state.keys()
