import json
from dataclasses import replace

import numpy as np
import pytest

from sparsefed import ConfigError, DataError, compare
from sparsefed.config.load import dump_config
from sparsefed.data.ratings import load_ratings
from sparsefed.jobs.compare.welcomed import compare_welcomed
from tests.support.communities import PRIVATE, frames, settings, world
from tests.support.runs import command

LISTS = {"model.feedback": "implicit", "model.beta": 1.0, "train.epochs": 5}
NEWCOMERS = [f"u{user}" for user in range(140, 200)]
TODAY = frames()[0]


def earlier_model(folder, *keys):
    """A private model that had the newcomers' ids and tallies, and none of their ratings."""
    (folder / "users.txt").write_text("\n".join(NEWCOMERS))
    listed = {"data.dir": str(folder), "data.users": "users.txt", "privacy.epsilon": 16}
    model = world(PRIVATE, listed, *keys, ratings=TODAY[~TODAY.user.isin(NEWCOMERS)]).fit()
    model.save(folder)
    return model


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, earlier_model(folder, LISTS, {"split.new_users": 0.2})


def test_the_command_scores_the_served_lists_with_no_links_and_no_peer(run, tmp_path):
    folder, model = run
    today = TODAY[TODAY.user != "u199"].copy()
    today.loc[len(TODAY)] = "u198", "brand new", 5
    today.to_csv(tmp_path / "ratings.csv", index=False)
    keys = {"data.dir": str(tmp_path), "peer.address": "127.0.0.1:1", "data.min_interactions": 11}
    (tmp_path / "today.yaml").write_text(dump_config(settings(LISTS, PRIVATE, keys)))
    result = command(
        "compare", tmp_path / "today.yaml", "--welcomed", folder, "--out", tmp_path / "out"
    )
    assert result.exit_code == 0, result.stderr
    assert result.stdout.splitlines()[-1].startswith("The graph helped")
    assert "Of 60 users" in result.stdout and "1 likings of items new" in result.stdout
    report = json.loads((tmp_path / "out" / "compare.json").read_text())
    assert (report["gain"]["users"], report["privacy"]["epsilon_charged"]) == (59, 0)
    liked = set(zip(today.user, today.item, strict=True))
    hits = [(user, item) in liked for user, _, item, _ in model.recommend(NEWCOMERS[:-1])]
    assert report["rows"][0]["mean"]["test_new_recall_at_10"] == pytest.approx(np.mean(hits))


def test_lists_from_strangers_tallies_are_seldom_said_to_help(run, tmp_path):
    model, ratings = run[1], load_ratings(settings(LISTS), TODAY)
    random, helped = np.random.default_rng(0), 0
    for seed in range(20):
        mixed = replace(model.friends, mix=random.permutation(model.friends.mix))
        found = compare_welcomed(replace(model, friends=mixed), ratings, seed, tmp_path)
        helped += found.answer != "The graph did not measurably help"
    assert helped <= 2


def test_a_low_rating_is_no_liking(tmp_path):
    earlier_model(tmp_path, {"train.epochs": 2})
    today = TODAY.assign(rating=np.where(TODAY.user.isin(NEWCOMERS[:10]), 2, TODAY.rating))
    assert compare(settings(), tmp_path / "out", today, welcomed=tmp_path).gain.users == 50


def test_what_cannot_be_scored_is_refused(run, tmp_path):
    with pytest.raises(DataError, match="None of the 60 welcomed users likes"):
        compare(settings(LISTS), tmp_path, TODAY[~TODAY.user.isin(NEWCOMERS)], welcomed=run[0])
    with pytest.raises(ConfigError, match="implicit feedback"):
        compare(settings(), tmp_path, TODAY, welcomed=run[0])
    replace(run[1], friends=None).save(tmp_path)
    with pytest.raises(DataError, match="serves nobody"):
        compare(settings(LISTS), tmp_path, TODAY, welcomed=tmp_path)
