"""The rating party's side of an exact session: a Graph whose links stay with the social party."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.data.inputs import OptionalFrame
from sparsefed.data.typed_ids import as_ids
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError, LimitError, SecretCheckError
from sparsefed.party import agreement, messages
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Cost
from sparsefed.party.integer_graph import (
    IntegerProduct,
    IntegerProducts,
    consenting_rows,
    encoding_for,
)
from sparsefed.party.messages import STEP, Job, Ready, Room
from sparsefed.party.product_checks import CheckColumn, SymmetryCheck
from sparsefed.party.rating.connection import Connection, HeadStart
from sparsefed.protocols import forecast as cost
from sparsefed.protocols import registry
from sparsefed.protocols.base import RatingHalf, add_shares, receive_share

log = logging.getLogger(__name__)

MOST_UNPLANNED = 128  # products in a job that no plan has announced

EXACT_WARNING = (
    "privacy.release is exact: the rating party can recover most friend lists from the sums "
    "that it is shown, under any protocol. privacy.release=private protects the links; "
    "`sparsefed audit` measures the leak."
)
UNENCRYPTED_WARNING = (
    "protocol.name is %s: nothing is encrypted, and the social party sees every vector."
)
UNWEIGHTED_WARNING = (
    "`%s` shows the rating party where the links are, and these links have no weights: it hides "
    "nothing of the graph. `prepared` and `sen` hide the locations."
)


def connect(
    config: Config,
    user_ids: Iterable[object],
    links: OptionalFrame = None,
    early: HeadStart | None = None,
    meanwhile: Callable[[], object] | None = None,
) -> "RatingSession":
    """Reach the social party at ``peer.address``, or start one, and match the users with it.

    Users outside ``data.consent`` keep their rows, and count as unknown to the social party.
    ``meanwhile`` is work of our own, to do while that party starts on its part of the matching.
    """
    read = as_ids(user_ids)
    ids = [id_ for id_ in read if id_ is not None]
    if not ids:
        raise DataError("The rating party has no users to match.")
    if len(set(IdRule.of(config.data).even(ids))) < len(read):
        raise DataError("The rating party's user ids must be distinct, and none may be empty.")
    return RatingSession(config, ids, links, early, meanwhile)


@dataclass
class _Plan:
    """The products with L that have been announced."""

    factors: int
    epochs_left: int
    may_stop_early: bool
    interrupted: bool = False
    """Whether sums have come between its products. Each time, what was prepared is lost."""


class RatingSession(IntegerProducts, AbstractContextManager["RatingSession"]):
    """A Graph, and a context manager. After an error in mid-protocol it is closed for good."""

    def __init__(
        self,
        config: Config,
        user_ids: list[str],
        links: OptionalFrame,
        early: HeadStart | None = None,
        meanwhile: Callable[[], object] | None = None,
    ) -> None:
        super().__init__(config, len(user_ids))
        self._products = 0
        self._plan: _Plan | None = None
        self._half: RatingHalf | None = None
        self._latest: tuple[Product, int] | None = None  # the last product's kind and width
        self._in_a_row = 0  # how many of just that sort there have been
        self._symmetry = {kind: SymmetryCheck(kind == "laplacian") for kind in get_args(Product)}
        # The line is given these users alone, so no message can name or count any other.
        offered = consenting_rows(config, user_ids)
        self._offered = len(offered)
        offered_ids = [user_ids[row] for row in offered.tolist()]
        self._peer = Connection(config, offered_ids, links, early=early)
        self.channel = self._peer.channel
        with self._talking(), self._peer.setting_up():
            self._peer.greet()
        if meanwhile is not None:
            with self._peer.closing_on_error():
                meanwhile()
        with self._talking(), self._peer.setting_up():
            self._rows = offered[self._peer.match()]
            ready = Ready.receive(self.channel)
        self.graph_token = ready.graph_token
        log.warning(EXACT_WARNING)
        if not registry.get(config.protocol.name).encrypts:
            log.warning(UNENCRYPTED_WARNING, config.protocol.name)
        if ready.weighted is False:
            log.warning(UNWEIGHTED_WARNING, config.protocol.name)

    @property
    def cost(self) -> Cost:
        return replace(self._peer.cost, products=self._products)

    @property
    def peer_peak_bytes(self) -> int | None:
        """The peak memory of a social party that this session started, once it is closed."""
        return self._peer.local.peak_bytes if self._peer.local else None

    def plan(self, factors: int, epochs: int, may_stop_early: bool) -> None:
        self._end_job()
        self._plan, self._latest = _Plan(int(factors), int(epochs), bool(may_stop_early)), None

    def rehearse(self, product: Product, factors: int, products: int) -> None:
        """Meet any refusal that so many products of this width would, and make none."""
        with self._talking():
            self._start_job(product, factors, products, False, trial=True)
            self._end_job()

    def close(self) -> None:
        self._end_job()
        self._peer.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        with self._peer.talking():
            try:
                yield
            except BaseException as error:
                if isinstance(error, SecretCheckError):
                    self.channel.abort("it has stopped")  # the words for any failure of our own
                self._end_job()
                raise

    def _multiply(self, product: Product, x: np.ndarray) -> IntegerProduct:
        width, plan = x.shape[1], self._plan
        if product == "laplacian" and not (plan and plan.factors == width and plan.epochs_left > 0):
            raise LimitError(f"No product with {width} factors is left of those planned.")
        with self._talking():
            if (product, width) != self._latest:
                if plan and self._latest == ("laplacian", plan.factors):
                    plan.interrupted = True
                self._end_job()
                self._latest, self._in_a_row = (product, width), 0
            if self._half is None:
                self._start_job(product, width, *self._job_length(product))
            self._in_a_row += 1
            if plan and product == "laplacian":
                plan.epochs_left -= 1
            return self._checked_product(product, x)

    def _job_length(self, product: Product) -> tuple[int, bool]:
        """How many products the next job is for, and whether it may end before the last.

        A job's set-up is costly, and so is preparing for products that never come. So without a
        plan to trust, a job is for as many products as have just been made in a row.
        """
        plan = self._plan
        if plan and product == "laplacian" and not plan.interrupted:
            return plan.epochs_left, plan.may_stop_early
        length = min(max(self._in_a_row, 1), MOST_UNPLANNED)
        return length, length > 1

    def _start_job(
        self, product: Product, factors: int, epochs: int, may_stop_early: bool, trial: bool = False
    ) -> None:
        self._end_job()
        if factors > messages.MAX_WIDTH:
            raise LimitError(f"A secure product takes at most {messages.MAX_WIDTH} columns.")
        config, users = self._config, len(self._rows)
        job = Job(
            product=product,
            factors=factors + self._needs_check_column(product),
            epochs=min(epochs, messages.MAX_JOB_EPOCHS),
            may_stop_early=may_stop_early,
            trial=trial,
            buffer_bytes=memory.buffer_bytes(config.compute, "rating", self._offered, factors),
        )
        agreement.spec_for(config, users, job, job.buffer_bytes)  # our limits first
        with self._peer.setting_up():
            job.send(self.channel)
            room = Room.receive(self.channel)
            spec = agreement.spec_for(config, users, job, room.buffer_bytes)
            spec = replace(spec, cluster_bytes=room.cluster_bytes)
            self._half = registry.find(spec).rating(spec, self.channel, self._peer.pool)
            if trial:
                return
            if forecast := cost.describe(spec, memory.workers(config.compute)):
                log.info("%s", forecast)
            self._half.setup()

    def _needs_check_column(self, product: Product) -> bool:
        return product != "laplacian" or not self._config.model.symmetrize

    def _checked_product(self, product: Product, x: np.ndarray) -> IntegerProduct:
        if self._needs_check_column(product):
            check = CheckColumn(x, encoding_for(self._config, product).value_bound)
            value, (own, other), modulus = self._product(check.widened)
            found = IntegerProduct(check.verify(value), (own[:, :-1], other[:, :-1]), modulus)
        else:
            found = self._product(x)
        if self._config.model.symmetrize:
            self._symmetry[product].verify(x, found.value)
        return found

    def _product(self, x: np.ndarray) -> IntegerProduct:
        """Run the protocol once, and open its result: the social party sends its share."""
        half = self._half
        assert half is not None
        self.channel.send(STEP)
        own = half.multiply(x)
        other = receive_share(self.channel, own.shape, half.modulus)
        self._products += 1
        if half.products == half.spec.epochs:
            self._end_job()
        return IntegerProduct(add_shares(own, other, half.modulus), (own, other), half.modulus)

    def _end_job(self) -> None:
        if self._half is not None:
            self._half.close()
        self._half = None
