"""The examples of docs/python.md do what the page says."""

import re
import shlex
from pathlib import Path

import pytest

import sparsefed
from tests.support.runs import command

PAGE = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")


def test_the_page_names_the_whole_interface():
    assert not [name for name in sparsefed.__all__ if f"`{name}" not in PAGE]


def test_the_examples_run_and_the_term_helps_with_one_product_an_epoch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsefed.compute.memory.cores", lambda: 1)  # start no workers
    command(*shlex.split(re.search(r"`sparsefed (data synth .*?)`", PAGE)[1]))
    first, loop, *later = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    names = {}
    exec(first + loop, names)
    names["social"].close()
    assert names["result"].mlflow_run_id
    assert names["social"].cost.products == names["config"].train.epochs

    exec("".join(later), names)
    assert names["term"].cost.products == 3 and names["net"].users.weight.grad.any()

    helped = names["rmse"]
    alone, added = re.subn(r".*# added\n", "", loop)
    exec(alone, names)
    assert added == 3
    assert helped < 0.85 * names["rmse"]
    stated = re.search(r"RMSE from (\d\.\d+) to (\d\.\d+)", PAGE).groups()
    assert [names["rmse"], helped] == pytest.approx(list(map(float, stated)), abs=0.02)
