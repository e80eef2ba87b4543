import pytest

from sparsefed import compare, load_config
from sparsefed.jobs.tune import tune
from sparsefed.party.clear_tallies import ClearTallies
from tests.support.communities import PRIVATE, frames, settings, write_files

QUICK = {"compare.trials": 1, "compare.seeds": 1, "compare.secure_seeds": 0, "tune.trials": 2}
QUICK |= {"train.epochs": 8}
CONSENTING = [f"u{user}" for user in range(120)]


@pytest.fixture
def files(tmp_path):
    (tmp_path / "consent.txt").write_text("\n".join(CONSENTING))
    return write_files(tmp_path)


def test_the_links_of_users_without_consent_change_no_score(tmp_path, files):
    def scores(name, consent):
        config = settings(QUICK, files, {"data.consent": consent})
        rows = compare(config, tmp_path / f"compare-{name}").rows
        return [row.metrics for row in rows], tune(config, tmp_path / f"tune-{name}").best_score

    before, everyone = scores("before", "consent.txt"), scores("everyone", None)
    links = frames()[1]
    others = ~(links.user.isin(CONSENTING) & links.friend.isin(CONSENTING))
    links.assign(weight=links.weight + 2 * others).to_csv(tmp_path / "links.csv", index=False)
    assert scores("after", "consent.txt") == before
    assert before[0] != everyone[0] and before[1] != everyone[1]


def test_clear_tallies_name_only_users_with_consent(tmp_path, files, monkeypatch):
    named, tally = set(), ClearTallies.tally

    def noted(self, request, *rest):
        named.update(request.ids)
        return tally(self, request, *rest)

    monkeypatch.setattr(ClearTallies, "tally", noted)
    config = settings(QUICK, PRIVATE, files, {"data.consent": "consent.txt"})
    compare(config, tmp_path / "compare")
    tune(config, tmp_path / "tune")
    assert named == set(CONSENTING)


def test_no_database_password_reaches_mlflow_or_a_report(tmp_path, files):
    keys = {"data.database": "postgresql://shop:hunter2@localhost/orders"}
    keys |= {"tracking.uri": f"sqlite:///{tmp_path}/mlflow.db"}
    config = load_config(settings(QUICK, files), keys)
    assert compare(config, tmp_path / "compare").mlflow_run_id
    tune(config, tmp_path / "tune")
    stored = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert sum(b"postgresql://***@localhost/orders" in content for content in stored) > 2
    assert not any(b"hunter2" in content for content in stored)
