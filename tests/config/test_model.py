import yaml

from sparsefed.config.load import dump_config, load_config


def test_defaults_follow_the_kind_of_model_also_through_a_later_override():
    plain = load_config("epinions")
    assert (plain.model.alpha, plain.model.beta, plain.train.learning_rate) == (5, 0.1, 0.03)
    biased = load_config(plain, ["model.biases=true"])
    assert biased.model.beta == 15
    implicit = load_config(biased, ["model.feedback=implicit", "train.optimizer=gd"])
    assert (implicit.model.alpha, implicit.model.beta) == (0.05, 4)
    assert implicit.train.learning_rate == 0.0003


def test_a_stated_value_is_never_replaced():
    config = load_config({"model": {"alpha": 5, "beta": 0.1}}, ["model.feedback=implicit"])
    assert (config.model.alpha, config.model.beta) == (5, 0.1)


def test_a_stored_config_holds_the_values_that_were_used():
    assert "beta: 15.0" in dump_config(load_config("epinions", ["model.biases=true"]))


def test_a_runs_config_from_before_the_blend_has_it_off():
    stored = yaml.safe_load(dump_config(load_config({})))
    assert load_config(stored).model.blend and load_config({"model": {"factors": 3}}).model.blend
    del stored["model"]["blend"]
    assert not load_config(stored).model.blend
    assert not load_config("paper-epinions").model.blend
