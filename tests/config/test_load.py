from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.config.load import dump_config, load_config, shipped_configs
from sparsefed.errors import ConfigError
from tests.support.tables import write

TEXT = "data:\n  dir: café\nmodel:\n  alpha: 0.001\n  biases: true\nseed: 10\n"
CONFIG = load_config(
    {"data": {"dir": "café"}, "model": {"alpha": 1e-3, "biases": True}, "seed": 10}
)


def load(folder, content, *overrides):
    return load_config(write(folder / "c.yaml", content), overrides)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", " \t\n", " # note\n")),
        *(TEXT.replace("0.001", number) for number in ("1e-3", "1E-3", ".001", '"0.001"')),
        *(TEXT.replace("true", word) for word in ("TRUE", "yes", "tRue")),
        *(TEXT.replace("10", number) for number in ("010", "1e1", "1_0")),
        TEXT.replace(" ", "\xa0"),
        f"---\n{TEXT}train:\n",
        f"```yaml\n{TEXT}```\n",
        '{"data": {"dir": "café"}, "model.alpha": 1e-3, "model.biases": true, "seed": 10}',
    ],
    ids=lambda content: "",
)
def test_every_form_gives_the_same_config(tmp_path, content):
    assert load(tmp_path, content) == CONFIG


@pytest.mark.parametrize("text", ["007", "1e3", "no", "2024-01-02", "1:30", "1.10"])
def test_a_key_that_takes_text_gets_it_as_typed(tmp_path, text):
    assert load(tmp_path, f"data:\n  dir: {text}\n").data.dir == text
    assert load_config({}, [f"data.dir={text}"]).data.dir == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model:\n  factor: 3\n", "line 2: unknown key model.factor. Did you mean model.factors"),
        ("modle:\n  factors: 3\n", "line 1: unknown key modle. Did you mean model"),
        ("model:\n  epochs: 3\n", "Did you mean train.epochs"),
        ("model:\n  qqq: 3\n", "the keys here are: kind"),
        ("seed: 1\nseed: 2\n", "line 2: seed is given twice, first on line 1"),
        ("model: {factors: 1}\nmodel.factors: 2\n", "line 2: model.factors is given twice"),
        (
            "model:\n  factors: many\n",
            "line 2: model.factors should be a valid integer, not 'many'",
        ),
        ("model:\n  factors: 2.5\n", "should be a valid integer"),
        ("model:\n  factors: 100000\n", "less than or equal to 1024"),
        ("model:\n  factors: true\n", "line 2: model.factors needs a number, not true or false"),
        ("model:\n  alpha: no\n", "needs a number"),
        ("model:\n  alpha: nan\n", "finite"),
        ("model:\n  biases: 7\n", "valid boolean"),
        ("model:\n  kind:\n", "model.kind is empty"),
        ("model:\n  kind: MF\n", "should be 'sorec' or 'mf'"),
        ("model: 3\n", "model is a section"),
        ("data:\n  columns: {user: true}\n", "needs a number"),
        ("data:\n  columns: {user: 1, item: 1}\n", "one column two roles"),
        ("data:\n  columns: {friend: 1}\n", "belongs under data.link_columns"),
        ("data:\n  scale: 5\n", "list in brackets"),
        ("data:\n  scale: [5, 1]\n", "lowest, highest"),
        ("data:\n  encoding: klingon\n", "must name an encoding"),
        ("split: {test: 0.6, validation: 0.4}\n", "add up to less than 1"),
        ("model:\n\tfactors: 3\n", "line 2: YAML allows no tab"),
        ("model: [\n", "not valid YAML"),
        ("seed: !!python/object/apply:len [[1]]\n", "tags are not read"),
        ("seed: &a [*a]\n", "nested too deeply"),
        (
            "seed: [&a [1,1,1,1,1,1,1,1,1,1], &b [" + "*a," * 40 + "], [" + "*b," * 40 + "]]",
            "limit",
        ),
        ("# é\nseed: 1\n".encode("cp1252"), "line 1: the encoding is not UTF-8"),
        ("format: 2\nnovel: 1\n", "Install a newer sparsefed"),
        ("", "is empty"),
        ("user,item,rating\n1,2,3\n", "is not a config"),
        ("#" * 300_000, "the limit for a config"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_mistake_is_named(tmp_path, content, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load(tmp_path, content)
    assert "c.yaml" in str(caught.value)


def test_overrides_are_yaml_and_the_last_wins(tmp_path):
    overrides = ["seed=1", "seed=2", "train.patience=null", "model={factors: 3}"]
    overrides += ["data.columns={user: 1}", "data.columns.item=sku", "data.ratings=[a] #1=2.csv"]
    config = load(tmp_path, TEXT, *overrides)
    assert (config.seed, config.train.patience) == (2, None)
    assert (config.model.factors, config.model.alpha) == (3, 0.001)
    assert (config.data.columns, config.data.ratings) == (
        {"user": 1, "item": "sku"},
        "[a] #1=2.csv",
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "is not KEY=VALUE"),
        ("factors=3", "Did you mean model.factors"),
        ("seed.x=3", "unknown key seed.x"),
        ("seed=-1", "command line: seed should be greater"),
        ("seed=[", "The value of seed"),
    ],
)
def test_a_bad_override_is_named(override, message):
    with pytest.raises(ConfigError, match=message):
        load_config({}, [override])


def test_python_values_are_taken_and_unset_keys_stay_unset():
    config = load_config(CONFIG, {"data.dir": Path("x"), "model.factors": np.int64(4)})
    assert (config.data.dir, config.model.factors, config.seed) == ("x", 4, 10)
    assert "beta" not in config.model.model_fields_set


@pytest.mark.parametrize(
    "content",
    [
        "tracking:\n  url: a://u:hunter2@h\n",
        "tracking: a://u:hunter2@h\n",
        "tracking:\n  uri: 'a://u:hunter2@h\n",
        "tracking:\n  uri: [a://u:hunter2@h]\n",
    ],
)
def test_a_password_is_not_echoed(tmp_path, content):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, content)
    assert "hunter2" not in str(caught.value)


def test_shipped_names_and_their_dumps(tmp_path):
    sets = ["demo", "epinions", "filmtrust", "lastfm", "librarything"]
    assert shipped_configs() == [*sets, "paper-demo", "paper-epinions", "paper-librarything"]
    for config in map(load_config, shipped_configs()):
        assert load(tmp_path, dump_config(config)) == config
    with pytest.raises(ConfigError, match="Did you mean epinions"):
        load_config("epinion")


@given(st.text("01e.-: #'\"nul~é\n\xa0", min_size=1, max_size=6))
def test_any_text_survives_a_dump(tmp_path_factory, text):
    config = load_config({"data": {"dir": text, "columns": {"user": text}}})
    assert load(tmp_path_factory.getbasetemp(), dump_config(config)) == config


def test_a_stored_config_of_format_1_opens():
    config = load_config(Path(__file__).parent / "samples" / "format-1.yaml")
    assert (config.data.columns["item"], config.model.factors) == ("sku", 7)
    assert (config.data.scale, config.privacy.delta) == ((1, 5), 1e-7)


def test_a_config_keeps_its_name_through_overrides(tmp_path):
    (tmp_path / "shop.yaml").write_text("seed: 1")
    config = load_config(load_config(tmp_path / "shop.yaml"), ["model.factors=3"])
    assert (config.name, load_config("paper-epinions").name) == ("shop", "paper-epinions")
    unnamed = load_config({"seed": 1, "model.factors": 3})
    assert unnamed.name is None
    assert unnamed == config
