import errno
import os
import subprocess
import sys

import pytest

from sparsefed import __version__
from sparsefed.errors import ConfigError, LimitError, PeerError, TrainingError
from tests.support.runs import command

COMMANDS = "train compare tune serve certs predict recommend audit bench data ui sync".split()  # noqa: SIM905


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_has_help(name):
    assert f"\n  {name} " in command("--help").stdout
    assert command(name, "--help").exit_code == 0


def test_help_loads_no_heavy_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sparsefed", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "pydantic", "torch", "mlflow", "tenseal", "rich"}


def test_results_are_utf_8_whatever_the_locale(tmp_path):
    ran = subprocess.run(
        [sys.executable, "-m", "sparsefed", "ledger", "demo"],
        cwd=tmp_path,
        env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
        check=True,
    )
    assert "ε".encode() in ran.stdout


def test_version():
    assert command("--version").stdout == f"sparsefed {__version__}\n"


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (ConfigError("a bad key"), 2, "error: a bad key"),
        (LimitError("too large"), 2, "error: too large"),
        (PeerError("gone"), 1, "error: gone"),
        (TrainingError("diverged"), 1, "error: diverged"),
        (OSError(errno.ENOSPC, "No space left", "run/x"), 1, "error: run/x: No space left."),
        (MemoryError(), 1, "error: out of memory"),
        (KeyboardInterrupt(), 130, "Stopped by Ctrl-C."),
    ],
)
def test_a_failure_is_one_line_and_an_exit_code(monkeypatch, error, code, message):
    def fail(*_):
        raise error

    monkeypatch.setattr("sparsefed.jobs.train.run.train", fail)
    ran = command("train", "demo")
    assert (ran.exit_code, ran.stdout) == (code, "")
    assert ran.stderr.startswith(message)
    assert ran.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["train"], "CONFIG"),
        (["trian"], "train"),
        (["train", "demo", "model.factor=3"], "model.factors"),
        (["train", "demo", "data.dir=nowhere"], "nowhere"),
        (["train", "demo", "--resume"], "--out"),
        (["predict", "nowhere", "pairs.csv"], "nowhere"),
        (["recommend", "run"], "--user"),
        (["audit", "demo", "data.links=null"], "data.links"),
        (["sync", "nowhere"], "nowhere"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_run(tmp_path, monkeypatch, arguments, named):
    monkeypatch.chdir(tmp_path)
    ran = command(*arguments)
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert named in ran.stderr
    assert not list(tmp_path.glob("*/*"))
