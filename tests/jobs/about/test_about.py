import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from sparsefed import forget, load_config, train, welcome
from sparsefed.jobs.about import rating_party as shop
from sparsefed.jobs.about import social_party as platform
from sparsefed.party.rating.series import folder
from tests.support.runs import command
from tests.support.shop import first_day, state_of_files, write_platforms_config

VOTER, ASKER = "u77", "u88"


@pytest.fixture
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def about(party, *users):
    """Each user's ``found`` and entries by their sentence, if nobody else shows in them."""
    Path("users.txt").write_text("\n".join(users))
    done = command("about", party, "users.txt")
    assert done.exit_code == 0, done.stderr
    reports = []
    for user, line in zip(users, done.stdout.splitlines(), strict=True):
        assert set(re.findall(r"\bu\d+\b", line)) <= {user} and json.loads(line)["user"] == user
        reports.append(json.loads(line))
    return [(r["found"], {entry["what"]: entry for entry in r["stored"]}) for r in reports]


def test_the_shop_shows_what_every_run_and_the_series_hold_and_changes_nothing(config):
    with Path("ratings.csv").open("a") as file:
        file.write(f"{VOTER},late-item,1\n")
    train(load_config(config, ["privacy.reuse=a"]), "b")
    welcome("b", [ASKER])
    before = [state_of_files(run) for run in "ab"]
    (_, voter), (found, asker), nobody = about("a", VOTER, ASKER, "nobody")
    assert [state_of_files(run) for run in "ab"] == before and nobody == (False, {})

    ratings = pd.read_csv("ratings.csv")
    items = sorted(ratings.item[ratings.user == VOTER])
    assert voter[shop.ITEMS]["value"] == items
    assert {*voter[shop.PARTS]["value"]} == {*items} - {"late-item"}  # it shaped no ballot
    assert [Path(run).name for run in voter[shop.ID]["where"]] == ["a", "b"]
    assert {shop.OWN_TASTE, shop.VOTED, shop.BALLOT, shop.GROUP, shop.CHECKPOINTED} <= {*voter}
    with folder.reading(Path("a")) as store:
        (counts,) = store.snapshot([ASKER]).counts.tolist()
    assert found and list(asker[shop.TALLY]["value"].values()) == counts
    assert {shop.FRIENDS_TASTE, shop.MIX, shop.ASKED, shop.WELCOMED} <= {*asker}
    assert shop.ITEMS not in asker and shop.ASKED not in voter

    forget("a", [ASKER])
    ((found, left),) = about("b", ASKER)
    assert not found and {*left} == {shop.ERASED, shop.ASKED}


def test_the_shop_shows_what_only_a_deleted_runs_model_in_mlflow_holds(config):
    original = Path("ratings.csv").read_text()
    Path("ratings.csv").write_text(original + "u500,i1,1\n")
    train(load_config(config, ["privacy.reuse=a", "tracking.uri=sqlite:///mlflow.db"]), "b")
    shutil.rmtree("b")
    ((found, stored),) = about("a", "u500")
    assert found and stored[shop.ITEMS]["value"] == ["i1"]
    assert stored[shop.ITEMS]["where"] == [f"MLflow at sqlite:///{Path.cwd()}/mlflow.db"]
    Path("mlflow.db").unlink()
    done = command("about", "a", "users.txt")
    assert done.exit_code == 1 and "may be incomplete" in done.stderr


def test_the_platform_counts_a_persons_friends_and_names_none(config):
    welcome("a", [ASKER])
    (_, voter), (found, asker), nobody = about(write_platforms_config(), VOTER, ASKER, "nobody")
    assert found and asker[platform.FRIENDS]["value"] == 12 and nobody == (False, {})
    assert {platform.ASKED, platform.REPLY} <= {*asker} and platform.BALLOT not in asker
    assert {platform.MEMBER, platform.VOTED, platform.BALLOT} <= {*voter}

    assert command("forget", "social.yaml", "users.txt").exit_code == 0
    ((found, left),) = about("social.yaml", VOTER)
    assert not found and {*left} == {platform.ERASED, platform.VOTED}
