"""A social party's files and its index, and what the index must hold by the in-memory reader."""

from sparsefed.data.links import load_links
from sparsefed.data.user_ids import IdRule
from sparsefed.party.social.index.building import update
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import short_key
from sparsefed.party.social.ledger import Ledger
from tests.support.parties import config_with

IDS = [f"member{number}" for number in range(40)]


def digest(id_):
    return IdRule().digests([id_])[0]


def ring(ids):
    return [(ids[at - 1], ids[at]) for at in range(len(ids))]


class Platform:
    def __init__(self, folder):
        self.folder = folder
        self.keys = {
            "data.dir": str(folder),
            "data.members": "members.txt",
            "policy.ledger": str(folder / "ledger.json"),
        }
        self.index = MemberIndex(Ledger(self.config().policy).series_folder)
        self.write(IDS, ring(IDS))

    def config(self, keys=None):
        return config_with(self.keys, keys or {})

    def write(self, members=None, links=None, header="user,friend"):
        if members is not None:
            (self.folder / "members.txt").write_text("".join(f"{id_}\n" for id_ in members))
        if links is not None:
            rows = [header, *(",".join(map(str, row)) for row in links)]
            (self.folder / "links.csv").write_text("\n".join(rows) + "\n")

    def update(self, keys=None, **options):
        return update(self.index, self.config(keys), **options)

    def files(self):
        return [path for path in self.index.folder.rglob("*") if path.is_file()]

    def indexed_friends(self, symmetrize=True):
        """Each member's digest, with its friends' short keys in the index's order."""
        with self.index.newest() as newest:
            digests = [d for rows in newest.member_chunks() for d in rows["digest"].tolist()]
            found = newest.find(digests)
            return {m.digest: newest.friends(m, symmetrize).tolist() for m in found}

    def loaded_friends(self, symmetrize=True, keys=None):
        """The same from ``load_links``, which shares no cleaning with the index."""
        config = self.config(keys)
        links = load_links(config)
        digests = IdRule.of(config.data).digests(links.users.ids)
        friends = {digest: set() for digest in digests}
        for user, friend in zip(*links.matrix.nonzero(), strict=True):
            if user != friend:
                friends[digests[user]].add(short_key(digests[friend]))
                if symmetrize:
                    friends[digests[friend]].add(short_key(digests[user]))
        return {digest: sorted(keys) for digest, keys in friends.items()}
