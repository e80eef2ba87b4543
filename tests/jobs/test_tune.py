import json

import pytest

from sparsefed import ConfigError, SoRecTrainer, TrainingError, load_config
from sparsefed.config.load import dump_config
from sparsefed.jobs.trials import runner
from sparsefed.jobs.tune import tune
from sparsefed.model.metrics import evaluate
from tests.support.communities import IMPLICIT, PRIVATE, remote_party, settings, world, write_files
from tests.support.runs import command

QUICK = {"tune.trials": 6, "train.epochs": 20}


def test_the_command_writes_a_config_that_gives_the_reported_score(tmp_path):
    config = settings(QUICK, write_files(tmp_path), {"model.alpha": 30})
    (tmp_path / "config.yaml").write_text(dump_config(config))
    result = command("tune", tmp_path / "config.yaml", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.stderr
    assert "in the clear" in result.stdout
    report = json.loads((tmp_path / "out" / "tune.json").read_text())
    scores = [trial["score"] for trial in report["trials"]]
    assert len(scores) == 6 and report["trials"][0]["settings"]["model.alpha"] == 30
    assert report["best"]["score"] == min(scores) < scores[0]
    w = world()
    w.config = load_config(tmp_path / "out" / "best.yaml")
    assert evaluate(w.fit(), w.dataset, "validation")["validation_rmse"] == min(scores)
    assert command("tune", tmp_path / "config.yaml", "--out", tmp_path / "out").exit_code == 2


def test_the_test_part_has_no_say(tmp_path, monkeypatch):
    config = settings(QUICK, write_files(tmp_path))
    honest = tune(config, tmp_path / "a")
    split = runner.split_ratings

    def spoilt(*arguments):
        dataset = split(*arguments)
        dataset.test.value[:] = float("nan")
        return dataset

    monkeypatch.setattr(runner, "split_ratings", spoilt)
    found = tune(config, tmp_path / "b")
    assert (found.best_score, found.best_settings) == (honest.best_score, honest.best_settings)


def test_a_remote_search_and_the_training_after_it_spend_one_release(tmp_path, monkeypatch, caplog):
    files = write_files(tmp_path)
    (tmp_path / "links.csv").unlink()
    caplog.set_level("INFO", "sparsefed")
    with remote_party(monkeypatch) as (address, sessions):
        result = tune(settings(QUICK, IMPLICIT, PRIVATE, files, address), tmp_path / "out")
        trainer = SoRecTrainer(result.config_path)
        found = evaluate(trainer.fit(), trainer.dataset, "validation")
    assert len(sessions) == 1
    assert "clear" not in result.how
    assert "which spends ε = 4" in caplog.text and result.spending.startswith("This spent ε = 4")
    assert found[result.metric] == result.best_score >= result.first_score


def test_searches_that_cannot_work_say_why(tmp_path):
    files = write_files(tmp_path, 40)
    with pytest.raises(ConfigError, match=r"split\.validation"):
        tune(settings(files, {"split.validation": 0}), tmp_path / "a")
    with pytest.raises(TrainingError, match="diverged"):
        tune(settings(QUICK, files, {"train.learning_rate": 1e4}), tmp_path / "b")
