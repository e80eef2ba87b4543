"""Try a config as ``train`` or ``serve`` would use it, and stop before anything is released."""

import logging
import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from sparsefed.config.retired import say_retired
from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.sets.locate import locate_key
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.errors import InputError
from sparsefed.model.blend.evidence import can_blend
from sparsefed.model.release import new_store, reused_release
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.rating.session import connect
from sparsefed.party.social.preflight import Admission, read_links
from sparsefed.spans import ceil_div
from sparsefed.transport.address import parse_address
from sparsefed.transport.expiry import Expiry
from sparsefed.transport.listener import listen, listening_address

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    """What a check of the rating party's config found.

    None stands for what does not apply, or what the social party does not show.
    """

    users: int
    items: int
    ratings: int
    peer: str | None = None  # its address, or "local"
    release: str | None = None
    common_users: int | None = None
    epsilon_to_charge: float | None = None
    epsilon_left: float | None = None


@dataclass(frozen=True)
class SocialFindings:
    users: int
    links: int
    address: str
    allow_exact: bool
    epsilon_budget: float | None  # None: no limit
    ledger: str


def is_social_party(config: Config) -> bool:
    """Whether the config rules ratings out, or names none and has links and a certificate."""
    data = config.data
    if data.ratings is None or "ratings" in data.model_fields_set:
        return data.ratings is None and data.links is not None
    return bool(config.peer.cert) and _exists(config, "links") and not _exists(config, "ratings")


def _exists(config: Config, key: str) -> bool:
    try:
        locate_key(config.data, key)
    except InputError:
        return False
    return True


def check_social(config: Config) -> SocialFindings:
    """Raise and warn as ``serve`` would at its start. It may be running meanwhile."""
    admission, address = Admission(config), listening_address(config.peer)
    listen(address, any_port=True).close()
    if status_address := config.policy.status_address:
        key = "policy.status_address"
        listen(parse_address(status_address, key), key, any_port=True).close()
    links, warnings = read_links(config)
    for warning in warnings + admission.warnings():
        log.warning("%s", warning)
    say_retired(config, "policy")
    return SocialFindings(
        users=len(links.users),
        links=len(links),
        address=str(address),
        allow_exact=config.policy.allow_exact,
        epsilon_budget=admission.ledger.epsilon_budget,
        ledger=str(admission.ledger.path),
    )


def check(config: Config) -> Findings:
    """Raise what ``train`` would raise about the files, the peer, the settings or the budget."""
    data = split_ratings(load_ratings(config), config.split, config.seed)
    ratings = len(data.train) + len(data.validation) + len(data.test)
    found = Findings(len(data.users), len(data.items), ratings)
    if config.model.kind == "mf":
        return found
    for warning in Expiry(config.peer).warnings() if config.peer.address else ():
        log.warning("%s", warning)
    found = replace(found, peer=config.peer.address or "local", release=config.privacy.release)
    if config.privacy.release == "private":
        return _check_private(config, data, found)
    from sparsefed.model.defaults.settings import resolve

    config = resolve(config, data)
    with connect(config, data.users.ids) as session:
        factors, train = config.model.factors, config.train
        if config.model.alpha:
            session.rehearse("laplacian", factors, ceil_div(train.epochs, train.refresh))
        if can_blend(config, data):
            session.rehearse("sums", factors + 2, 1)  # with the friends' number and their bias
        return replace(found, common_users=int(session.linked.sum()))


def _check_private(config: Config, data: Dataset, found: Findings) -> Findings:
    if (reuse := config.privacy.reuse) is None:
        store = new_store(config, data)
    else:
        (release := reused_release(config)).split_for(config, data)
        if not isinstance(release, Series):
            return replace(found, peer=None, epsilon_to_charge=0.0)
        with folder.reading(Path(reuse).expanduser()) as home:
            store = home.copy_in_memory()
        if config.peer.address is None:  # the local social party of a trial starts from nothing
            store.set(requests=0)
    with (
        closing(store),
        tempfile.TemporaryDirectory() as scratch,
        closing(SeriesLine(config, local=Path(scratch))) as line,
    ):
        left, charge = line.rehearse(store, data.users.ids), 0.0 if reuse else store["epsilon"]
    return replace(found, common_users=line.common, epsilon_to_charge=charge, epsilon_left=left)
