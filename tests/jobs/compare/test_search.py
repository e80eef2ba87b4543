import pytest

from sparsefed import TrainingError
from sparsefed.jobs.compare.search import best_fit
from sparsefed.jobs.trials.runner import Trials
from tests.support.communities import frames, parameters, settings

BIASED = {"model.kind": "mf", "model.biases": True, "model.blend": False}


def searched(folder, budget, *keys):
    """The best fit, every config that was trained with its loss, and the trials."""
    config = settings({"compare.trials": budget}, *keys)
    trials = Trials(config, folder, *frames())
    tried, attempt = [], trials.attempt

    def noted(config, *rest):
        loss, fit = attempt(config, *rest)
        tried.append((config, loss))
        return loss, fit

    trials.attempt = noted
    return best_fit(trials, config, False, budget), tried, trials


def test_the_search_mends_bad_settings_within_its_budget(tmp_path):
    best, tried, trials = searched(tmp_path, 6, BIASED, {"model.beta": 8})
    assert len(tried) == 6
    assert trials.attempt(best.config)[0] < 0.9 * tried[0][1]


def test_each_optimiser_starts_from_its_own_settings_and_the_leader_gets_the_rest(tmp_path):
    keys = {"train.optimizer": "gd", "train.learning_rate": 1e-7, "model.alpha": 77}
    keys |= {"compare.epochs": 30}
    best, tried, _ = searched(tmp_path, 6, keys)
    configs = [config for config, _ in tried]
    assert [config.train.optimizer for config in configs] == ["gd"] * 2 + ["adam"] * 4
    assert (configs[0].model.alpha, configs[0].train.learning_rate) == (77, 1e-7)
    assert configs[2].model.alpha < 77 and configs[2].train.learning_rate > 1e-3
    assert best.config.train.optimizer == "adam"


def test_a_setting_that_is_off_stays_off(tmp_path):
    _, tried, _ = searched(tmp_path, 4, {"model.alpha": 0, "compare.epochs": 3})
    assert {config.model.alpha for config, _ in tried} == {0}


def test_the_search_steps_away_from_divergence_or_says_why_it_cannot(tmp_path):
    keys = {"model.kind": "mf", "train.optimizer": "gd"}
    _, tried, _ = searched(tmp_path, 9, keys, {"train.learning_rate": 0.08})
    assert tried[0][1] == float("inf") > tried[2][1]
    with pytest.raises(TrainingError, match="diverged"):
        searched(tmp_path, 1, keys, {"train.learning_rate": 100})


def test_a_trial_runs_on_while_it_improves_and_its_config_gives_the_same_model(tmp_path):
    keys = BIASED | {"model.beta": 1, "train.epochs": 12, "train.patience": None}
    best, _, trials = searched(tmp_path, 2, keys)
    assert 12 < best.config.train.epochs == len(best.history) < 120
    assert not best.still_improving
    assert parameters(trials.fit(best.config).model) == parameters(best.model)


@pytest.mark.parametrize("budget, keys", [(1, {}), (2, {"compare.epochs": 12})])
def test_epochs_that_run_out_are_reported(tmp_path, budget, keys):
    best, _, _ = searched(tmp_path, budget, BIASED, {"model.beta": 1, "train.epochs": 12}, keys)
    assert len(best.history) == 12 and best.still_improving


def test_a_best_value_with_nothing_tried_beyond_it_is_an_edge(tmp_path):
    keys = BIASED | {"model.beta": 1}
    none, short, long = (searched(tmp_path, budget, keys)[0] for budget in (1, 3, 12))
    assert none.keys_at_search_limit == {}
    assert "model.beta" in short.keys_at_search_limit
    assert "model.beta" not in long.keys_at_search_limit
