"""The social party's side of one session."""

import hashlib
import hmac
from contextlib import closing
from dataclasses import replace

from scipy import sparse

from sparsefed.compute import memory
from sparsefed.compute.choice import open_pool
from sparsefed.compute.pool import Pool
from sparsefed.config.schema import Config
from sparsefed.data.links import Links
from sparsefed.errors import ConfigError, LimitError
from sparsefed.party import agreement
from sparsefed.party.encoding import Product
from sparsefed.party.integer_graph import encoding_for
from sparsefed.party.messages import DONE, STEP, Hello, Job, Ready, Refusal, Room
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.series.session import SeriesSession
from sparsefed.party.social.social_data import SocialData
from sparsefed.protocols import registry
from sparsefed.protocols.base import send_share
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import Channel
from sparsefed.transport.frames import printable

__all__ = ["AdmittedPeer", "SocialSession"]


class SocialSession:
    """Agrees on the settings, then serves a series' requests or the products of an exact release.

    ``links`` is None where the session is to read its data itself, once it knows which it needs.
    """

    _pool: Pool
    _among: sparse.csr_matrix  # S, in the order of the rows of every product

    def __init__(
        self, config: Config, links: Links | None, channel: Channel, peer: AdmittedPeer
    ) -> None:
        self._config = config
        self._data = SocialData(config, links, peer)
        self._channel = channel
        self._peer = peer
        self._log = peer.log
        self._matrices: dict[Product, sparse.csr_matrix] = {}

    def run(self, hello: Hello) -> None:
        """Serve until the rating party is done. The caller aborts the channel after an error."""
        with open_pool(self._config.compute) as self._pool, self._data:
            self._agree(hello)
            if hello.series is not None:
                ends = self._data.for_series(), self._channel, self._pool, self._peer
                SeriesSession(self._config, *ends, hello.series).run()
                return
            registry.warm(self._config.protocol.name, hello.users, self._pool)
            self._match(hello.users)
            while self._channel.next_kind() != DONE:
                self._run_job(Job.receive(self._channel))
            self._channel.recv(DONE, 0)

    def _agree(self, hello: Hello) -> None:
        try:
            self._config = agreement.agree(self._config, hello, self._pool.identity)
        except ConfigError as error:
            Refusal(reason=printable(str(error))).send(self._channel)
            raise
        self._room(hello.users, 1)  # before anything is allocated for that many users

    def _room(self, users: int, factors: int) -> int:
        return memory.buffer_bytes(self._config.compute, "social", users, factors)

    def _match(self, their_count: int) -> None:
        self._room(max(their_count, self._data.count_members()), 1)  # the matching holds ours too
        links, members = self._data.links, self._data.members
        rows = self._peer.match(self._channel, self._pool, members, their_count)
        ids = [links.users.ids[row] for row in rows]
        self._among = links.among(ids)
        token = graph_token(ids, self._matrix("laplacian"))
        weighted = links.weighted if agreement.shows_locations(self._config) else None
        Ready(graph_token=token, weighted=weighted).send(self._channel)

    def _matrix(self, product: Product) -> sparse.csr_matrix:
        if product not in self._matrices:
            encoding = encoding_for(self._config, product)
            encoding.check_room()
            self._matrices[product] = encoding.matrix(self._among)
        return self._matrices[product]

    def _run_job(self, job: Job) -> None:
        spec = self._spec_for(job)
        matrix = self._matrix(job.product)
        if job.trial:
            registry.find(spec).social(spec, matrix, self._channel, self._pool).close()
        Room(buffer_bytes=spec.buffer_bytes, cluster_bytes=spec.cluster_bytes).send(self._channel)
        if job.trial:
            return
        what = _describe(job, spec)
        self._log.info("Agreed to release up to %d × %s.", job.epochs, what)
        released = 0
        try:
            half = registry.find(spec).social(spec, matrix, self._channel, self._pool)
            with closing(half):
                half.setup()
                while released < job.epochs and self._channel.next_kind() == STEP:
                    self._channel.recv(STEP, 0)
                    share = half.multiply()
                    released += 1
                    send_share(self._channel, share, half.modulus)
        finally:
            self._log.info("Released %d × %s.", released, what)

    def _spec_for(self, job: Job) -> ProductSpec:
        users = self._among.shape[0]
        room = self._room(users, job.factors)
        spec = agreement.spec_for(self._config, users, job, room)
        spec = replace(spec, cluster_bytes=self._pool.room_bytes())
        # It is for both parties together, and from public sizes: no refusal may show the links.
        if registry.find(spec).buffer_bytes(spec) > 2 * room:
            raise LimitError(
                f"`{spec.name}` needs more memory for {users:,} users than compute.memory_limit "
                "leaves. Raise it, or choose another protocol.name."
            )
        return spec


def graph_token(ids: list[str], laplacian: sparse.csr_matrix) -> str:
    """A digest of L with its users in the order of their ids, which runs store for their resume.

    The rating party could test a guess of L against it, as it could against one product.
    """
    order = sorted(range(len(ids)), key=ids.__getitem__)
    texts = (ids[row].encode(errors="surrogatepass") for row in order)
    key = hashlib.sha256(b"".join(len(text).to_bytes(4) + text for text in texts)).digest()
    token, matrix = hmac.new(key, digestmod="sha256"), laplacian[order][:, order].sorted_indices()
    for part in (matrix.indptr, matrix.indices, matrix.data):
        token.update(part.astype("<i8").data)
    return token.hexdigest()


def _describe(job: Job, spec: ProductSpec) -> str:
    product = "social term" if job.product == "laplacian" else "sums of friends' vectors"
    return f"exact {product} for {spec.users:,} users and {spec.factors} factors over `{spec.name}`"
