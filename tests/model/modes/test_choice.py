import re
from pathlib import Path

import pytest

import sparsefed
from sparsefed.model.modes import mode_of

PRIVATE = ["privacy.release=private", "privacy.epsilon=2"]


@pytest.mark.parametrize(
    "keys, name, label, epsilon",
    [
        ([], "exact", "prepared", "∞ (exact)"),
        (PRIVATE, "private", "tallies", "2"),
        (["model.kind=mf"], "none", "mf", "0"),
        (["model.kind=mf", *PRIVATE], "none", "mf", "0"),
    ],
)
def test_the_config_picks_the_mode(keys, name, label, epsilon):
    mode = mode_of(sparsefed.load_config({}, keys))
    assert (mode.name, mode.label, mode.tags()["epsilon"]) == (name, label, epsilon)


@pytest.mark.parametrize("count, words", [(1, "1 product by"), (1200, "1,200 products by")])
def test_products_are_counted_in_good_english(count, words):
    assert mode_of(sparsefed.load_config({})).describe_work(count).startswith(words)


def test_the_mode_is_decided_in_few_places():
    root, test = (
        Path(sparsefed.__file__).parent,
        r"(model\.kind|privacy\.release) ([=!]=|(not )?in )",
    )
    deciding = [path for path in root.rglob("*.py") if re.search(test, path.read_text("utf-8"))]
    assert 1 <= len(deciding) <= 4, deciding
