import pytest

from sparsefed import compare, load_config
from sparsefed.tracking.curves import EPOCH_COSTS, log_kept_model
from sparsefed.tracking.run import start_run
from tests.support.communities import frames, settings, tastes
from tests.support.tracking import children, curve

OVERFITTING = [
    {"validation_rmse": rmse, **dict.fromkeys(EPOCH_COSTS, 0)} for rmse in (1.2, 1.1, 1.3)
]


@pytest.mark.parametrize(
    "finished, expected, change",
    [(1.0, {1: 1.2, 2: 1.1, 3: 1.0}, -0.1), (1.11, {1: 1.2, 2: 1.11}, None)],
)
def test_the_kept_models_curve_ends_at_its_score(config, client, finished, expected, change):
    with start_run(config, "a") as run:
        scores = {"validation_rmse": finished, "test_rmse": 0.9}
        log_kept_model(run, OVERFITTING, 2, scores, blended=change is not None)
    stored = client.get_run(run.id)
    assert curve(client, stored, "validation_rmse") == expected
    assert curve(client, stored, "kept_validation_rmse") == {2: 1.1}
    figures = {"validation_rmse": finished, "test_rmse": 0.9, "best_epoch": 2}
    assert figures.items() <= stored.data.metrics.items()
    assert stored.data.metrics.get("blend_rmse_change") == pytest.approx(change)


def test_a_control_that_overfits_is_charted_only_as_far_as_its_model(uri, client, tmp_path):
    keys = {"compare.trials": 1, "compare.seeds": 1, "compare.secure_seeds": 0}
    keys |= {"model.blend": True, "train.patience": None, "train.epochs": 60, "tracking.uri": uri}
    keys |= {"train.optimizer": "als", "model.beta": 0.01}
    config = load_config(settings(keys), {"tracking.run_name": "mine"})
    found = compare(config, tmp_path, tastes(), frames()[1].replace("u", "", regex=True))
    assert client.get_run(found.mlflow_run_id).info.run_name == "mine"
    runs = children(client, found.mlflow_run_id)
    for name in ("plain MF", "blended MF"):
        run = runs[f"mine: {name}"]
        kept, every = (curve(client, run, f"{kind}validation_rmse") for kind in ("", "epoch_"))
        best_epoch, score = run.data.metrics["best_epoch"], run.data.metrics["validation_rmse"]
        assert max(every) == 60 > best_epoch + 1 and every[60] > every[best_epoch]
        assert max(kept) == best_epoch + ("blend_rmse_change" in run.data.metrics)
        assert kept[max(kept)] == score < every[60]
        assert run.data.metrics["test_rmse"] == found[name].mean("test_rmse")
