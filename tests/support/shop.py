"""A small shop after its first private training, in the folder a/, and its social party."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparsefed import load_config, load_model, train
from sparsefed.data.links import load_links
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.party.social.series.records import SeriesRecords
from tests.support.parties import MEMBERS, REMOTE, social_party
from tests.support.series import ledger_in

OLD, NEW = 80, 12
SETTINGS = {
    "model.feedback": "implicit",
    "model.factors": 2,
    "model.groups": 2,
    "model.beta": 1.0,
    "train.learning_rate": 0.1,
    "train.epochs": 20,
    "privacy.release": "private",
    "privacy.epsilon": 4,
    "compute.workers": 1,
    "tracking.uri": None,
}


def write_ratings(folder, users, prefix="u"):
    """Even users like the even items, and odd users the odd ones."""
    rows = [
        (f"{prefix}{user}", f"i{2 * item + user % 2}", 1)
        for user in range(users)
        for item in np.random.default_rng(user).choice(15, 10, replace=False)
    ]
    pd.DataFrame(rows, columns=["user", "item", "count"]).to_csv(
        folder / "ratings.csv", index=False
    )


def write_links(folder, prefix="u"):
    """Each user has twelve old users of its own kind as friends."""
    links = [
        (f"{prefix}{u}", f"{prefix}{(u + 2 * k) % OLD}")
        for u in range(OLD + NEW)
        for k in range(1, 13)
    ]
    pd.DataFrame(links, columns=["user", "friend"]).to_csv(folder / "links.csv", index=False)


def serves_its_own_kind(run, users):
    lists = load_model(run).recommend([f"u{user}" for user in users], 3)
    return all(int(user[1:]) % 2 == int(item[1:]) % 2 for user, _, item, _ in lists)


@contextmanager
def first_day(tmp_path_factory, folder, monkeypatch):
    """Work in a copy of that day, which is trained once for all tests. Yields its config."""
    config, made = load_config({}, SETTINGS | REMOTE), tmp_path_factory.getbasetemp() / "first-day"
    if not made.exists():
        write_ratings(draft := tmp_path_factory.mktemp("day"), OLD)
        write_links(draft)
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(draft)
            with social_party(load_links(config), MEMBERS, ledger_in(draft)):
                assert train(config, "a").privacy["epsilon_charged"] == 4
        draft.rename(made)
    monkeypatch.chdir(shutil.copytree(made, folder, dirs_exist_ok=True))
    ledger = ledger_in(folder)
    SeriesRecords(load_config({}, MEMBERS), ledger).settle_suspended(moved=True)
    with social_party(load_links(config), MEMBERS, ledger):
        yield config


def stored_ids(run):
    with series_folder.reading(Path(run)) as store:
        return store.ids()


def state_of_files(folder):
    """Whatever a write would change, also of a file that came and went."""
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*")}


def ballots():
    """How many the social party of ``first_day`` keeps."""
    with SeriesRecord.opened(*Path().glob("ledger.json.series/*/record.sqlite")) as record:
        return record.value("SELECT count(*) FROM ballots")


def write_platforms_config():
    """A config with which commands reach the records of ``first_day``'s social party."""
    Path("members.txt").write_text("".join(f"u{user}\n" for user in range(OLD + NEW)))
    Path("social.yaml").write_text("data: {members: members.txt}\npolicy: {ledger: ledger.json}\n")
    return "social.yaml"
