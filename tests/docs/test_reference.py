"""The docs, the example configs and the notebooks agree with the code."""

import json
import re
import runpy
from pathlib import Path

import pytest

import sparsefed
from sparsefed.config.load import flatten, shipped_configs
from sparsefed.config.schema import Config
from tests.support.runs import command

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_config_reference_is_current_and_complete():
    written = runpy.run_path(str(ROOT / "scripts/tools/config_reference.py"))["page"]()
    assert page("config.md") == written, "run scripts/tools/config_reference.py"
    listed = re.findall(r"^\| `([\w.]+)` \|", written, re.MULTILINE)
    assert sorted(listed) == sorted(flatten(Config()))


def test_the_commands_page_has_every_command_and_only_real_options():
    usages = re.findall(r"^\| `sparsefed ([a-z ]+)(.*?)` \|", page("commands.md"), re.MULTILINE)
    listed = re.findall(r"^  (\w+)  ", command("--help").stdout, re.MULTILINE)
    assert {name.split()[0] for name, _ in usages} == set(listed)
    for name, arguments in usages:
        help_text = command(*name.split(), "--help").stdout
        assert help_text.startswith("Usage:")
        for option in re.findall(r"--[a-z-]+", arguments):
            assert option in help_text


@pytest.mark.parametrize("name", shipped_configs())
def test_each_shipped_config_is_linked_from_configs(name):
    link = ROOT / "configs" / f"{name}.yaml"
    assert link.readlink() == Path(f"../sparsefed/configs/{name}.yaml")
    assert sparsefed.load_config(link) == sparsefed.load_config(name)


def test_the_example_configs_load_and_fit_together():
    own, rating, social = (
        sparsefed.load_config(ROOT / "configs" / f"{name}.yaml")
        for name in ("own-data", "rating-party", "social-party")
    )
    assert own.peer.address is rating.data.links is social.data.ratings is None
    assert rating.peer.address == social.peer.address
    assert (rating.protocol, rating.limits) == (social.protocol, social.limits)
    assert rating.privacy.epsilon <= social.policy.epsilon_budget


@pytest.mark.parametrize("name", ["train_and_compare", "protocols_and_audit"])
def test_notebooks_are_stored_without_outputs(name):
    cells = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_bytes())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code)
