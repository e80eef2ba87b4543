"""Try a config as ``train`` or ``serve`` would use it, and stop before anything is released."""

import logging
from dataclasses import asdict, dataclass

from sparsefed.config.retired import say_retired
from sparsefed.config.schema import Config
from sparsefed.data.inputs import has_source
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.model.modes import mode_of
from sparsefed.party.social.data_intake import try_data
from sparsefed.party.social.preflight import Admission
from sparsefed.runs.folder import RUNS
from sparsefed.runs.previous import check_against_previous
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
    return bool(config.peer.cert) and has_source(data, "links") and not has_source(data, "ratings")


def check_social(config: Config) -> SocialFindings:
    """Raise and warn as ``serve`` would at its start. It may be running meanwhile."""
    admission, address = Admission(config), listening_address(config.peer)
    listen(address, any_port=True).close()
    if status_address := config.policy.status_address:
        key = "policy.status_address"
        listen(parse_address(status_address, key), key, any_port=True).close()
    trial = try_data(admission.config)
    for warning in trial.warnings + admission.warnings():
        log.warning("%s", warning)
    say_retired(config, "policy")
    return SocialFindings(
        users=trial.users,
        links=trial.links,
        address=str(address),
        allow_exact=config.policy.allow_exact,
        epsilon_budget=admission.ledger.epsilon_budget,
        ledger=str(admission.ledger.path),
    )


def check(config: Config) -> Findings:
    """Raise what ``train`` would raise about the files, the peer, the settings or the budget."""
    say_ignored(mode_of(config))
    mode_of(config).check_settings()
    config = mode_of(config).pinned_settings()
    data = split_ratings(load_ratings(config), config.split, config.seed)
    check_against_previous(config, data, RUNS)
    ratings = len(data.train) + len(data.validation) + len(data.test)
    sizes = len(data.users), len(data.items), ratings
    mode = mode_of(config)
    if not mode.uses_links:
        return Findings(*sizes)
    for warning in Expiry(config.peer).warnings() if config.peer.address else ():
        log.warning("%s", warning)
    return Findings(*sizes, release=mode.name, **asdict(mode.rehearse(data)))
