"""What the two parties must agree on, and the ProductSpec that each derives from it for itself."""

import logging
from functools import reduce
from typing import Any

from sparsefed.config.load import load_config
from sparsefed.config.protocol import LimitsConfig, ProtocolConfig
from sparsefed.config.schema import Config
from sparsefed.errors import ConfigError, PeerError
from sparsefed.party.integer_graph import encoding_for
from sparsefed.party.messages import Hello, Job
from sparsefed.party.series.request import check_epsilon
from sparsefed.protocols import registry
from sparsefed.protocols.base import Protocol
from sparsefed.protocols.spec import ProductSpec

log = logging.getLogger(__name__)

# The settings that matter under each release. The others are sent, and never looked at.
_KEYS = {
    "exact": (
        *(f"protocol.{name}" for name in ProtocolConfig.model_fields),
        *(f"limits.{name}" for name in LimitsConfig.model_fields),
        "model.symmetrize",
        "privacy.release",
    ),
    "private": ("model.symmetrize", "privacy.release", "privacy.epsilon"),
}
SHARED_KEYS = (*_KEYS["exact"], "privacy.epsilon")
# Left at its default, this still does not follow the rating party, which could only weaken it.
_NEVER_FOLLOWED = "protocol.insecure_test_paillier_bits"


def settings_of(config: Config) -> dict[str, Any]:
    """The values of the keys that both parties must share."""
    return {key: reduce(getattr, key.split("."), config) for key in SHARED_KEYS}


def shows_locations(config: Config) -> bool:
    """Whether the config's protocol tells the rating party who is linked."""
    return registry.get(config.protocol.name).shows_links


def agree(own: Config, hello: Hello, cluster: str | None) -> Config:
    """The social party's config for one session: its own, with the rating party's settings.

    Raises ConfigError, naming every mismatch, or PeerError where its policy refuses.
    """
    if set(hello.settings) != set(SHARED_KEYS):
        raise PeerError("a 'hello' message is garbled: it names other settings than this release's")
    release = "exact" if hello.series is None else "private"
    if hello.settings["privacy.release"] != release:
        raise PeerError("a 'hello' message is garbled: a private release, alone, names a series")
    agreed = load_config(own, {key: hello.settings[key] for key in _KEYS[release]})
    if release == "private":
        check_epsilon(agreed.privacy.epsilon)
    _check_policy(agreed)
    if mismatches := _mismatches(own, agreed):
        raise ConfigError(
            f"The two parties' settings disagree: {'; '.join(mismatches)}. Make them equal."
        )
    if release == "exact":
        _check_protocol(own, agreed.protocol.name)
    if cluster is not None and cluster == hello.cluster:
        raise ConfigError(
            "compute.scheduler: both parties name the same Dask scheduler, whose workers would see "
            "the secrets of both. Give each party a cluster of its own."
        )
    return agreed


def _check_policy(agreed: Config) -> None:
    if agreed.privacy.release == "exact" and not agreed.policy.allow_exact:
        raise PeerError(
            "its policy refuses exact releases, because a rating party can recover the friend "
            "lists from them. Train with privacy.release=private and a privacy.epsilon, or ask the "
            "social party to set policy.allow_exact"
        )


def _mismatches(own: Config, agreed: Config) -> list[str]:
    ours, theirs = settings_of(own), settings_of(agreed)
    return [
        f"{key} is {_shown(theirs[key])} for the rating party and {_shown(ours[key])} for the "
        "social party"
        for key in _KEYS[agreed.privacy.release]
        if ours[key] != theirs[key] and not _follows(own, key)
    ]


def _follows(own: Config, key: str) -> bool:
    """Whether the social party takes the rating party's value for this key."""
    return not own.gives(key) and key != _NEVER_FOLLOWED


def _check_protocol(own: Config, name: str) -> None:
    """Refuse a protocol that is not installed here, or that hides less and is the peer's choice."""
    protocol = _installed(name)
    if own.gives("protocol.name") or (protocol.encrypts and not protocol.shows_links):
        return
    weakness = "shows who is linked" if protocol.encrypts else "encrypts nothing"
    # Released versions followed the rating party to their own protocols that show the links.
    is_tolerated = protocol.encrypts and registry.is_built_in(name)
    if own.policy.refuse_shown_links or not is_tolerated:
        raise ConfigError(
            f"protocol.name is {name} for the rating party, which {weakness}. The social party "
            f"runs it only if its own config says protocol.name: {name}."
        )
    log.warning(
        "The rating party has chosen `%s`, which %s. Set policy.refuse_shown_links: true to "
        "refuse that, or protocol.name to choose for yourself.",
        *(name, weakness),
    )


def _installed(name: str) -> Protocol:
    """The protocol of this name. Why it cannot be had is for our log, and not for the peer."""
    try:
        return registry.get(name)
    except ConfigError as error:
        log.warning("%s", error)
        raise ConfigError(
            f"protocol.name: the social party has no working protocol `{name}` installed. Ask it "
            "to install the package that provides it, or choose another."
        ) from None


def _shown(value: Any) -> str:
    return "null" if value is None else str(value).lower()


def spec_for(config: Config, users: int, job: Job, room: int) -> ProductSpec:
    """The spec of a job's products, given the bytes of buffers that the social party offers."""
    encoding, protocol = encoding_for(config, job.product), config.protocol
    encoding.check_room()
    return ProductSpec(
        name=protocol.name,
        users=users,
        factors=job.factors,
        epochs=job.epochs,
        max_value=encoding.value_bound,
        max_row_sum=encoding.row_bound,
        may_stop_early=job.may_stop_early,
        layout=protocol.layout,
        retrieval=protocol.retrieval,
        max_queries=protocol.max_queries,
        paillier_bits=protocol.insecure_test_paillier_bits or protocol.paillier_bits,
        paillier_subgroup=protocol.paillier_subgroup,
        buffer_bytes=min(job.buffer_bytes, room),
    )
