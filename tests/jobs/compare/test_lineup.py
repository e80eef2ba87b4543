import pytest

from sparsefed import load_config
from sparsefed.jobs.compare.lineup import lineup


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize("blend", [False, True])
def test_plain_mf_has_no_biases_and_no_blend_whatever_the_social_model_has(biases, blend):
    config = load_config({"model.biases": biases, "model.blend": blend, "model.beta": 7})
    controls = {each.name: each.config.model for each in lineup(config, config)[2:]}
    expected = {"plain MF": (False, False), "biased MF": (True, blend)}
    expected |= {"blended MF": (False, True)} if blend else {}
    assert {name: (model.biases, model.blend) for name, model in controls.items()} == expected
    assert all(model.kind == "mf" for model in controls.values())
    assert all((model.beta == 7) == (model.biases == biases) for model in controls.values())
