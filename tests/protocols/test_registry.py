import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sparsefed
from sparsefed import protocols
from sparsefed.config import protocol_names
from sparsefed.config.load import load_config
from sparsefed.errors import ConfigError, SparsefedError
from sparsefed.protocols import registry
from sparsefed.protocols.contract import ProtocolContract
from tests.support.plugins import DECLARATION, add_plugin, add_to_path
from tests.support.runs import command, small_config, stored_arrays

PAGE = (Path(__file__).parents[2] / "docs" / "protocols.md").read_text("utf-8")
HONEST = DECLARATION.format(facts="encrypts=True, shows_links=False")


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """The manual's example, installed by pip into the folder `site`."""
    folder = tmp_path_factory.mktemp("package")
    for name, text in re.findall(r"```\w+\n# (\S+\.(?:py|toml))\n(.*?)```", PAGE, re.DOTALL):
        (folder / name).write_text(text, "utf-8")
    offline = "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"
    python("-m", "pip", "install", *offline, "--target", "site", ".", cwd=folder)
    (folder / "split_protocol.py").unlink()
    return folder


def test_the_manuals_protocol_passes_the_contract(package, monkeypatch):
    add_to_path(monkeypatch, package / "site")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    assert "21 passed, 2 skipped" in python("-m", "pytest", "test_split.py", cwd=package)


def test_it_trains_and_its_run_outlives_it(package, tmp_path):
    run, reference = tmp_path / "run", tmp_path / "reference"
    with pytest.MonkeyPatch.context() as installed:
        add_to_path(installed, package / "site")
        small_config(tmp_path, {"protocol.name": "split"})
        trained = command("train", tmp_path / "config.yaml", "--out", run)
        assert trained.exit_code == 0 and "ratings shown (`split`)" in trained.stdout
        options = "--protocols", "split:2", "--out", tmp_path / "bench"
        assert "| split " in command("bench", tmp_path / "config.yaml", *options).stdout
    sparsefed.train(load_config(run / "config.yaml", {"protocol.name": "plain"}), reference)
    assert stored_arrays(run) == stored_arrays(reference)

    assert "split" not in registry.names()
    assert np.isfinite(sparsefed.load_model(run).predict(["u1"], ["i1"])).all()
    (users := tmp_path / "users.txt").write_text("u1\n")
    assert command("recommend", run, "--users", users).exit_code == 0
    assert command("forget", run, users).exit_code == 0
    with pytest.raises(ConfigError, match=r"not 'split'.*install it"):
        sparsefed.train(run / "config.yaml", tmp_path / "again")


@pytest.mark.parametrize(
    ("halves", "test"),
    [
        ("plain", "test_shares_and_messages_look_random_on_inputs_that_are_not"),
        ("ins", "test_messages_follow_from_public_values_alone"),
    ],
)
def test_the_contract_catches_a_false_fact(halves, test, monkeypatch, tmp_path):
    source = (
        "from sparsefed.protocols import Protocol, registry\n"
        f"real = registry.get({halves!r})\n"
        "PROTOCOL = Protocol(real.rating, real.social, encrypts=True, shows_links=False)"
    )
    add_plugin(monkeypatch, tmp_path, "liar", source)
    contract = type("Contract", (ProtocolContract,), {"name": "liar"})()
    contract.test_random_weighted_directed_graph()
    with pytest.raises(AssertionError):
        getattr(contract, test)()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_library", "ModuleNotFoundError: No module named 'no_such_library'"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("", "has no attribute 'PROTOCOL'"),
        ("PROTOCOL = 3", "other:PROTOCOL is not a sparsefed.protocols.Protocol"),
        (DECLARATION.format(facts="encrypts=True"), "shows_links"),
        (DECLARATION.format(facts="encrypts='no', shows_links=False"), "True or False"),
        (DECLARATION.format(facts="encrypts=True, shows_links=False, keys='layout'"), "tuple"),
        (HONEST.replace("(PreparedRating,", "(None,"), "classes of its halves"),
    ],
)
def test_a_broken_plugin_is_named_and_harms_no_other(source, cause, monkeypatch, tmp_path):
    add_plugin(monkeypatch, tmp_path, "mine", source)
    with pytest.raises(SparsefedError, match="`mine` of the package other is broken") as error:
        registry.get("mine")
    assert cause in str(error.value)
    assert registry.get("prepared").encrypts


def test_a_name_that_two_packages_claim_is_refused(monkeypatch, tmp_path):
    add_plugin(monkeypatch, tmp_path, "prepared", HONEST)
    with pytest.raises(ConfigError, match=r"other and sparsefed each.*Uninstall other,"):
        registry.get("prepared")
    assert not registry.is_built_in("prepared") and registry.is_built_in("ins")


def test_a_package_that_is_installed_later_is_found(monkeypatch, tmp_path):
    add_plugin(monkeypatch, tmp_path, "mine", HONEST)
    site = sys.path.pop(0)
    assert "mine" not in registry.names()
    sys.path.insert(0, site)
    assert registry.get("mine").encrypts


def test_an_install_that_is_older_than_its_code_says_so(monkeypatch, tmp_path):
    (metadata := tmp_path / "sparsefed-0.1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: sparsefed\nVersion: 0.1.0\n")
    add_to_path(monkeypatch, tmp_path)
    for use in (lambda: registry.get("prepared"), lambda: load_config({"protocol.name": "ins"})):
        with pytest.raises(ConfigError, match=r"older than its code.*pip install -e \."):
            use()


def test_a_misspelt_name_is_refused_at_its_line(tmp_path):
    (path := tmp_path / "config.yaml").write_text("protocol:\n  name: inz\n  layout: paper\n")
    with pytest.raises(ConfigError, match=r"line 2: protocol\.name should be one of ins, .*'inz'"):
        load_config(path)


def test_loading_a_config_imports_no_protocol(monkeypatch, tmp_path):
    add_plugin(monkeypatch, tmp_path, "mine", HONEST)
    code = "import sys, sparsefed; sparsefed.load_config('demo', ['protocol.name=mine'])"
    loaded = set(python("-c", f"{code}; print(*sys.modules)").split())
    assert protocol_names.__name__ in loaded
    assert not {"other", "sparsefed.protocols", "numpy"} & loaded


def test_keys_that_the_protocol_does_not_heed_are_listed():
    keys = {"protocol.layout": "paper", "protocol.retrieval": "pir", "protocol.paillier_bits": 3072}
    found = {
        name: registry.ignored_keys(load_config(keys | {"protocol.name": name}).protocol)
        for name in ("prepared", "ins", "sen")
    }
    assert found == {
        "prepared": ["protocol.layout", "protocol.retrieval"],
        "ins": ["protocol.retrieval"],
        "sen": [],
    }


def test_the_manuals_table_has_each_built_in_protocols_facts():
    rows = re.findall(r"^\| `(\S+)` \| (Yes|No) \| (Yes|No) \|", PAGE, re.MULTILINE)
    stated = {name: (encrypts == "Yes", shows == "Yes") for name, encrypts, shows in rows}
    built_in = {name: registry.get(name) for name in registry.names() if registry.is_built_in(name)}
    assert stated == {name: (each.encrypts, each.shows_links) for name, each in built_in.items()}


def test_the_manual_names_every_export():
    assert all(name in PAGE for name in protocols.__all__)
