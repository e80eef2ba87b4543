import re

import pytest

from sparsefed import SoRecTrainer, load_config
from sparsefed.model.advice import advice
from sparsefed.model.controls.baselines import baselines
from sparsefed.model.metrics import evaluate

BASELINES = {"mean_rmse": 1.2, "biases_rmse": 1.0}


def warnings(keys="", curve=(1, 1, 1), name="validation_rmse", **metrics):
    config = load_config({}, ["train.epochs=3", *keys.split()])
    return advice(config, [{name: value} for value in curve], metrics, BASELINES)


@pytest.mark.parametrize(
    "name, curve, warns",
    [
        ("validation_rmse", (1.2, 1.1, 1.0), True),
        ("validation_rmse", (1.2, 1.0001, 1.0), False),
        ("validation_rmse", (1.0, 1.1, 1.2), False),
        ("validation_rmse", (1.0, 1.3, 1.2), False),  # it recovers, and the first epoch is kept
        ("validation_rmse", (1.2, 1.0), False),  # patience ended it
        ("validation_margin", (1, 2, 3), True),
        ("validation_margin", (3, 2, 1), False),
        ("train_rmse", (3, 2, 1), True),
    ],
)
def test_a_run_that_is_cut_short_names_the_epochs(name, curve, warns):
    assert ["Raise train.epochs" in text for text in warnings("", curve, name)] == [True] * warns


def test_losing_to_a_baseline_names_it():
    (text,) = warnings(test_rmse=1.001, validation_rmse=0.9)
    assert "biases alone (1.0000)." in text
    assert "mean" not in text
    (text,) = warnings("model.biases=true", validation_rmse=1.3)
    assert "the mean rating" in text


def test_a_win_or_a_tie_with_biases_is_not_warned_of():
    assert warnings(test_rmse=0.99) == warnings("model.biases=true", test_rmse=1.001) == []


@pytest.mark.parametrize("ours, count", [(0.1, 1), (0.3, 0)])
def test_lists_are_set_beside_popularity(ours, count):
    found = warnings(
        "model.feedback=implicit", test_ndcg_at_10=ours, test_popularity_ndcg_at_10=0.2
    )
    assert ["most popular items (0.2000)" in text for text in found] == [True] * count


@pytest.mark.parametrize("trust, count", [(0.1, 1), (0.9, 0)])
def test_tallies_that_tell_nothing_of_taste_are_named(trust, count):
    found = advice(load_config({}), [{"train_rmse": 1}], {}, {}, trust)
    assert ["popular items" in text for text in found] == [True] * count


@pytest.mark.parametrize("spread, named", [(0.02, True), (0.8, False)])
def test_vectors_that_never_grew_are_named_as_the_cause(spread, named):
    history = [{"validation_rmse": 1.1, "vector_spread": spread}]
    (text,) = advice(load_config({}), history, {"test_rmse": 1.1}, BASELINES)
    assert ("plateau" in text) == named


@pytest.mark.parametrize(
    "keys, advised",
    [
        ("model.biases=false model.blend=false model.beta=40", "model.blend=true"),
        ("model.biases=false model.beta=40 split.validation=0.005", "model.biases=true"),
        (
            "model.blend=false train.learning_rate=0.05 train.epochs=20 model.beta=0.4",
            "train.epochs=40",
        ),
        ("model.feedback=implicit train.learning_rate=1e-6 train.epochs=1", "train.optimizer=als"),
    ],
)
def test_following_the_advice_helps(keys, advised):
    def train(overrides):
        config = load_config("demo", ["model.kind=mf", *keys.split(), *overrides])
        trainer, history = SoRecTrainer(config), []
        while not trainer.done:
            history.append(trainer.step())
        scores = evaluate(trainer.finish(), trainer.dataset, "test")
        others = {} if implicit else baselines(trainer.dataset, "test")
        loss = 1 / scores["test_ndcg_at_10"] if implicit else scores["test_rmse"]
        return loss, advice(trainer.config, history, scores, others, dataset=trainer.dataset)

    implicit = "model.feedback" in keys
    before, texts = train([])
    texts = [re.sub(r".*Raise train.epochs, to (\d+)", r"train.epochs=\1", text) for text in texts]
    (text,) = [text for text in texts if advised in text]
    assert train(re.findall(r"\w+\.\w+=[\w.]+", text))[0] < 0.98 * before
