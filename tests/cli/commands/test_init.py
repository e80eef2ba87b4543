import shlex

import pytest

from sparsefed.config.load import load_config, shipped_configs
from tests.support.runs import command, small_frames


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_printed_command_trains_on_files_beside_the_config(tmp_path, monkeypatch):
    *_, printed = command("init", "my shop").stdout.splitlines()
    cd, folder, _, _, *arguments = shlex.split(printed)
    assert (cd, folder) == ("cd", "my shop")
    monkeypatch.chdir(folder)
    for name, frame in zip(("ratings", "links"), small_frames(), strict=True):
        frame.to_csv(f"{name}.csv", index=False)
    quick = ("model.kind=mf", "train.epochs=2", "tracking.uri=null", "--out", "run")
    assert command(*arguments, *quick).exit_code == 0
    assert (tmp_path / "my shop/run/result.json").exists()


def test_each_party_gets_a_config_without_the_others_file(tmp_path):
    for role in ("rating", "social"):
        assert command("init", "--role", role).exit_code == 0
        assert " configs/" not in (tmp_path / f"{role}-party.yaml").read_text()
    rating, social = load_config("rating-party.yaml"), load_config("social-party.yaml")
    assert rating.data.links is social.data.ratings is None
    assert rating.data.dir == social.data.dir == "."
    assert rating.data.max_shrink == social.data.max_shrink == 0.2
    assert not list(tmp_path.glob("*.service"))
    assert "rating-party" not in shipped_configs()


@pytest.mark.parametrize(("role", "service"), [("social", "serve"), ("rating", "api")])
def test_the_roles_unit_is_written_with_its_config_or_neither_is(tmp_path, role, service):
    unit = tmp_path / f"sparsefed-{service}.service"
    unit.write_text("mine")
    assert command("init", "--role", role, "--systemd").exit_code == 2
    assert list(tmp_path.iterdir()) == [unit] and unit.read_text() == "mine"
    unit.unlink()
    assert unit.name in command("init", "--role", role, "--systemd").stdout
    assert f"ExecStart=/usr/bin/env sparsefed {service} " in unit.read_text()


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "own-data.yaml").write_text("mine")
    for arguments, complaint in (((), "exists already"), (["own-data.yaml"], "Cannot write")):
        result = command("init", *arguments)
        assert result.exit_code == 2 and complaint in result.stderr
    assert (tmp_path / "own-data.yaml").read_text() == "mine"
