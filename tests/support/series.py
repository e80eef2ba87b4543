"""A rating party that makes single requests of a series, honestly or not."""

from contextlib import closing, contextmanager
from unittest import mock

import numpy as np

from sparsefed.config.peer import PolicyConfig
from sparsefed.data.user_ids import IdRule
from sparsefed.party.rating.series import folder, requests
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.series.messages import NAME_BYTES
from sparsefed.party.series.request import ASK, NO_GROUP, Request
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.spans import chunks
from sparsefed.transport.channel import Channel
from tests.support.parties import NOISELESS, REMOTE, USERS, config_with


def ledger_in(path, budget=5000):
    path.mkdir(exist_ok=True)
    return Ledger(PolicyConfig(ledger=str(path / "ledger.json"), epsilon_budget=budget))


def request_of(labels, ids=USERS, groups=3):
    """For each id: a asks, f votes first, r again, and . is absent. Row i votes i % groups."""
    rows = np.array([row for row, label in enumerate(labels) if label != "."], np.int64)
    roles = np.array(["afr".index(labels[row]) for row in rows], np.int64)
    votes = np.where(roles == ASK, NO_GROUP, rows % groups)
    return Request([ids[row] for row in rows], roles, votes)


def plan_of(labels, ids=USERS, groups=3, new_term=False):
    """As ``request_of``, with v for a vote whose role the store decides."""
    request = request_of(labels.replace("v", "r"), ids, groups)
    voters = request[request.roles != ASK]
    votes = dict(zip(voters.ids, voters.votes.tolist(), strict=True))
    return requests.Plan(request[request.roles == ASK].ids, votes, new_term)


class Shop:
    """Each call dials afresh, unless it is given a line."""

    def __init__(self, run, config=None, epsilon=NOISELESS, groups=3):
        self.run, self.config, self.groups = run, config or config_with(REMOTE), groups
        if not folder.has_series(run):
            with closing(SeriesStore.new(epsilon, groups)) as store:
                folder.create(run, store)

    @property
    def series(self):
        with folder.reading(self.run) as store:
            return store.snapshot()

    def fact(self, name):
        with folder.reading(self.run) as store:
            return getattr(store, name)

    def ask(self, labels, ids=USERS, new_term=False, line=None):
        """Return the tallies that arrived, by the place of their user in ``ids``."""
        with folder.holding(self.run) as store, closing(SeriesLine(self.config)) as own:
            before = store.value("SELECT max(rowid) FROM tallies") or 0
            self.line = line or own
            self.line.ask(store, plan_of(labels, ids, self.groups, new_term))
            new = "SELECT id, counts FROM tallies JOIN users ON user = row WHERE tallies.rowid > ?"
            return {
                ids.index(id_.decode()): np.frombuffer(counts, "<i8").tolist()
                for id_, counts in store.rows(new, before)
            }

    def cheat(self, labels, ids=USERS, new_term=False):
        """Send just these rows with just these roles, whatever the rule says."""
        with self._forcing(request_of(labels, ids, self.groups)):
            return self.ask("", ids, new_term)

    @contextmanager
    def _forcing(self, request):
        begin = requests.store_pending

        def forced_draft(store, votes, askers):
            store.add_users(request.ids)
            return request

        def forced_begin(store, rows, *others):
            begin(store, rows, *others)
            places = store.rows("SELECT rowid FROM pending ORDER BY rowid")
            roles = zip(rows.roles.tolist(), (place for (place,) in places), strict=True)
            store.each("UPDATE pending SET role = ? WHERE rowid = ?", roles)
            return rows

        with mock.patch.multiple(requests, draft=forced_draft, store_pending=forced_begin):
            yield


def sending(change):
    """Pass each message of either party through ``change(kind, payload)``."""
    send = Channel.send
    return mock.patch.object(
        Channel, "send", lambda self, kind, payload=b"": send(self, kind, change(kind, payload))
    )


@contextmanager
def recording():
    """Yield a list that gets the kind and the bytes of each message of either party."""
    sent = []
    with sending(lambda kind, payload: sent.append((kind, bytes(payload))) or payload):
        yield sent


def payloads(sent, kind):
    return [payload for found, payload in sent if found == kind]


def named(sent):
    """The digests that the rating party has named, in their order."""
    return [name[:32] for name in chunks(b"".join(payloads(sent, "names")), NAME_BYTES)]


def digests(ids):
    return IdRule().digests(ids)


def stored_record(ledger):
    """Open the ledger's only record."""
    return SeriesRecord.opened(*ledger.series_folder.glob("*/record.sqlite"))
