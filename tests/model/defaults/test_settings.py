import numpy as np
import pandas as pd
import pytest

from sparsefed import load_config
from sparsefed.config.load import flatten
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.model.controls.baselines import baselines
from sparsefed.model.metrics import rating_metrics
from sparsefed.model.modes import mode_of
from sparsefed.model.trainer import SoRecTrainer
from tests.support.communities import PRIVATE, frames, tastes

MF = {"model.kind": "mf"}
BIASES = {"model.biases": True}


def resolve(config, dataset):
    return mode_of(config).resolved(dataset)


def split(keys, ratings):
    config = load_config({}, keys)
    return config, split_ratings(load_ratings(config, ratings), config.split, config.seed)


def chosen(keys, change=lambda dataset: None):
    config, dataset = split(keys, frames()[0])
    change(dataset)
    flat = flatten(resolve(config, dataset))
    return {key: flat[key] for key in CHOSEN_KEYS}


def rmse_beside_biases(keys, ratings):
    config, dataset = split(keys, ratings)
    rmse = rating_metrics(SoRecTrainer(config, dataset).fit(), dataset, "test")["rmse"]
    return rmse, baselines(dataset, "test")["biases_rmse"]


def test_stated_values_are_kept_and_a_second_call_changes_nothing():
    config, dataset = split(BIASES | {"model.beta": 7}, frames()[0])
    resolved = resolve(config, dataset)
    model = resolved.model
    assert (model.beta, model.user_bias_penalty, model.item_bias_penalty) == (7, 10, 3)
    assert resolve(resolved, dataset) is resolved


def test_neither_the_test_part_nor_the_epochs_nor_the_protocol_sway_the_choice():
    other = BIASES | {"train.epochs": 2, "protocol.name": "ins"}
    assert chosen(other, lambda dataset: dataset.test.value.fill(1)) == chosen(BIASES)


def test_a_private_run_gets_the_settings_of_plain_mf():
    assert chosen(PRIVATE) == chosen(MF) == chosen({})
    adam = {"train.optimizer": "adam"}
    assert chosen(PRIVATE | adam) == chosen(MF | adam) != chosen(adam)


@pytest.mark.parametrize(
    "keys, optimizer, social",
    [
        ({}, "als", False),
        ({"model.feedback": "implicit", "model.beta": 3}, "als", False),
        ({"model.blend": False}, "als", True),
        ({"split.validation": 0}, "als", True),
        ({"train.learning_rate": 0.1}, "adam", True),
        ({"model.beta": 0.1}, "adam", True),
        ({"model.biases": False}, "adam", True),
    ],
)
def test_the_given_keys_decide_the_optimiser_and_the_social_term(keys, optimizer, social):
    found = chosen(keys)
    assert (found["train.optimizer"], found["model.alpha"] > 0) == (optimizer, social)
    if optimizer == "adam":
        assert (found["model.factors"], found["model.biases"]) == (20, False)


def test_more_data_gets_wider_vectors_and_a_fuller_matrix_more_weight_on_the_untouched():
    keys = {"model.feedback": "implicit", "split.validation": 0.001}  # too few for a search
    small, large = (
        resolve(*split(keys, tastes(users, 300, density))).model
        for users, density in ((100, 0.05), (4000, 0.02))
    )
    assert (small.factors, large.factors) == (16, 64)
    assert small.unobserved_weight > large.unobserved_weight


@pytest.mark.parametrize("factors, seed", [(4, 0), (6, 1), (None, 2)])
def test_the_default_finds_tastes_that_biases_cannot_explain(factors, seed):
    keys = MF | {"seed": seed} | ({"model.factors": factors} if factors else {})
    rmse, biases = rmse_beside_biases(keys, frames()[0])
    assert rmse < 0.7 * biases


@pytest.mark.parametrize("validation", [0.1, 0])
def test_with_biases_the_vectors_find_tastes_in_dense_data(validation):
    keys = MF | BIASES | {"split.validation": validation}
    rmse, biases = rmse_beside_biases(keys, tastes(density=0.4))
    assert rmse < 0.75 * biases


@pytest.mark.parametrize("validation", [0.1, 0])
def test_with_biases_the_vectors_do_no_harm_in_sparse_data(validation):
    keys = MF | BIASES | {"split.validation": validation}
    rmse, biases = rmse_beside_biases(keys, tastes(users=600, items=300, density=0.012))
    assert rmse < biases + 0.005


@pytest.mark.parametrize("more", [{}, BIASES])
def test_gradient_descent_gets_a_rate_that_learns(more):
    keys = MF | more | {"train.optimizer": "gd"}
    rmse, biases = rmse_beside_biases(keys, tastes(density=0.4))
    assert rmse < 0.8 * biases


def test_a_tiny_implicit_set_does_not_collapse():
    pairs = [(f"{g}{u}", f"{g}-{i}") for g in "ab" for u in range(5) for i in range(4) if u != i]
    keys = MF | {"model.feedback": "implicit", "split.test": 0, "split.validation": 0}
    model = SoRecTrainer(*split(keys, pd.DataFrame(pairs, columns=["user", "item"]))).fit()
    first = [item for _, _, item, _ in model.recommend(["a0", "a1", "b2", "b3"], 1)]
    assert first == ["a-0", "a-1", "b-2", "b-3"]


def test_counts_as_confidence_rank_the_often_touched_item_higher():
    pairs = [(u, i, 50 if i == 0 else 1) for u in range(20) for i in range(2 if u else 0)]
    ratings = pd.DataFrame(
        pairs + [(u, 2, 1) for u in range(20)], columns=["user", "item", "rating"]
    )
    keys = MF | {"model.feedback": "implicit", "split.test": 0, "split.validation": 0}
    gaps = []
    for confidence in (0, 5):
        model = SoRecTrainer(*split(keys | {"model.confidence": confidence}, ratings)).fit()
        gaps.append(-np.diff(model.predict(["1", "1"], ["0", "1"]))[0])
    assert abs(gaps[0]) < 0.01 < 0.03 < gaps[1]
