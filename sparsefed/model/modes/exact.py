"""The paper's mode: the rating party is shown exact products with the links."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from sparsefed.data.split import Dataset
from sparsefed.errors import ConfigError
from sparsefed.model.modes.base import Mode, Rehearsal
from sparsefed.party.rating.connection import HeadStart
from sparsefed.protocols import registry
from sparsefed.spans import ceil_div

if TYPE_CHECKING:
    from pandas import DataFrame


class ExactRelease(Mode):
    """``privacy.release=exact``. It hides the ratings, and gives the links away."""

    name = "exact"
    uses_links = opens_products = has_social_term = True

    def check_settings(self) -> None:
        self.paillier_path()  # which refuses a missing protocol, and a bad choice of path

    def head_start(self, links: "DataFrame | None") -> HeadStart:
        return HeadStart(self.config, links)

    def rehearse(self, dataset: Dataset) -> Rehearsal:
        from sparsefed.model.blend.evidence import can_blend
        from sparsefed.party.rating.session import connect

        config = self.resolved(dataset)
        factors, train = config.model.factors, config.train
        with connect(config, dataset.users.ids) as session:
            if config.model.alpha:
                session.rehearse("laplacian", factors, ceil_div(train.epochs, train.refresh))
            if can_blend(config, dataset):
                session.rehearse("sums", factors + 2, 1)  # with the friends' number and their bias
            return Rehearsal(self._peer, common_users=int(session.linked.sum()))

    @property
    def label(self) -> str:
        return self.config.protocol.name

    def tags(self) -> dict[str, str]:
        tags = {"protocol": self.label, "epsilon": "∞ (exact)"}
        with suppress(ConfigError):  # the package of a stored run's protocol may be gone
            protocol = registry.get(self.label)
            facts = {"encrypts": protocol.encrypts, "shows_links": protocol.shows_links}
            tags |= {name: str(fact).lower() for name, fact in facts.items()}
        return tags

    def describe_privacy(self, report: Mapping[str, Any]) -> str:
        ratings = "hidden" if registry.get(self.label).encrypts else f"shown (`{self.label}`)"
        return f"ratings {ratings}; links NOT hidden (privacy.release=private hides them)"

    def paillier_path(self) -> str | None:
        if not registry.get(self.label).uses_paillier:
            return None
        from sparsefed.crypto.paillier.path import paillier_path

        return paillier_path()

    def describe_work(self, products: int) -> str:
        if not products:  # the oldest results did not count them
            return f"products by `{self.label}`"
        return f"{products:,} product{'s' if products > 1 else ''} by `{self.label}`"
