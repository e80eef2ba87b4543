"""Going on with the series that 6c75b36 and c1268dc stored. Both used the same data."""

import json
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import sparsefed
from sparsefed.transport.certificates import write_trial_set
from tests.released.checks import QUIET
from tests.support.parties import Service, tls_keys
from tests.support.runs import command

WELCOMED, PENDING, NEW = ["u130", "u131"], ["u132", "u133"], ["u134", "u135"]


def seal_afresh(series_folder):
    """Make copied records look as they would where their release had left them.

    Each knows its seal by the file's change time, which no copy keeps.
    """
    for path in Path(series_folder).glob("*/record.json"):
        record = json.loads(path.read_text())
        record["sealed_at"] = path.with_name(record["seal"]).stat().st_ctime_ns
        path.write_text(json.dumps(record))
    for path in Path(series_folder).glob("*/record.sqlite"):
        (seal,) = path.parent.glob("seal-*")
        fact = json.dumps([seal.name, seal.stat().st_ctime_ns])
        with closing(sqlite3.connect(path)) as record, record:
            record.execute("UPDATE facts SET value = ? WHERE name = 'seal'", [fact])


@contextmanager
def serving_the_stored_series(keys=None):
    """Yield the overrides that reach an upgraded `serve`, and see afterwards that none paid."""
    here = Path.cwd()
    seal_afresh("spending.json.series")
    write_trial_set(here / "certs")
    (here / "service").mkdir()
    social = {"data.dir": here, "policy.ledger": here / "spending.json"}
    social |= {"policy.epsilon_budget": 20, "policy.max_members": 256} | (keys or {})
    with Service(here / "service", here / "certs", social) as service:
        peer = {"peer.address": f"localhost:{service.port}"} | tls_keys(service.certs, "rating")
        yield [f"{key}={value}" for key, value in peer.items()]
    peers = json.loads(command("ledger", "social.yaml", "--json").stdout)["peers"]
    assert {name: peer["epsilon_spent"] for name, peer in peers.items()} == {"CN=rating": 12}


def assert_served_by_friends(run, users):
    """Even users have even friends, who like the even items."""
    model = sparsefed.load_model(run)
    assert not model.falls_back(users).any()
    assert all(int(u[1:]) % 2 == int(item[1:]) % 2 for u, _, item, _ in model.recommend(users, 3))


def assert_goes_on(run, peer=()):
    """New users are welcomed, and a later day's training keeps them and the earlier ones."""
    done = sparsefed.welcome(run, [*WELCOMED, *NEW], peer)
    assert (done.added, done.known) == (len(NEW), len(WELCOMED))
    assert_served_by_friends(run, [*WELCOMED, *NEW])
    later = ["data.ratings=later-ratings.csv", f"privacy.reuse={run}", *QUIET, *peer]
    result = sparsefed.train(sparsefed.load_config("private.yaml", later), f"after-{run}")
    assert (result.privacy["epsilon"], result.privacy["epsilon_charged"]) == (4, 0)
    assert result.cost["total_bytes"] > 0
    assert_served_by_friends(result.folder, [*WELCOMED, *NEW])
