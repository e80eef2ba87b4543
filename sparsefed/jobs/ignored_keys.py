"""Warning of the keys that a user has set, and that a run will not read.

Such a key often means that another is missing. ``privacy.reuse`` without
``privacy.release=private``, for one, makes an exact release and so gives the links away.
"""

import logging
from collections.abc import Iterator

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.retired import is_stored, say_retired
from sparsefed.config.schema import Config
from sparsefed.config.shipped import SHIPPED, shipped_configs
from sparsefed.model.modes import Mode
from sparsefed.protocols import registry

log = logging.getLogger(__name__)

Rule = tuple[tuple[str, ...], str]  # some keys, and the end of the sentence "… has no effect"

_SERIES = ("privacy.epsilon", "privacy.reuse", "privacy.term_days", "privacy.max_peer_members")
_GROUPS = ("model.groups", "data.segments")
_PROTOCOL = tuple(key for key in flatten(Config()) if key.startswith("protocol."))
_PRODUCTS = ("model.hops", "train.refresh", "limits.max_value", "limits.value_bits", *_PROTOCOL)
_TLS = ("peer.cert", "peer.key", "peer.ca", "peer.server_name")
_POLICY = ("policy.epsilon_budget", "policy.ledger", "policy.peers", "policy.max_lookups")
_LINKS = ("data.members", "data.link_columns", "data.link_format")


def say_ignored(mode: Mode, searches: bool = False) -> None:
    """Warn of each key that the user set and that a training in this mode ignores.

    A job that ``searches`` trains other models too, so only the keys that none reads count.
    """
    config = mode.config
    say_retired(config, "model", "privacy")
    rules = [*_for_any_model(mode), *(() if searches else _for_this_model(mode))]
    changed = _changed_keys(config)
    for keys, reason in rules:
        if ignored := [key for key in keys if key in changed]:
            verb = "has" if len(ignored) == 1 else "have"
            log.warning("%s %s no effect %s.", ", ".join(ignored), verb, reason)


def _for_any_model(mode: Mode) -> Iterator[Rule]:
    config, data = mode.config, mode.config.data
    if mode.opens_products:
        gives_away = "This run makes an EXACT release, which gives the links away"
        yield _SERIES, f"unless privacy.release=private. {gives_away}"
    if mode.uses_links and config.peer.address is None:
        yield (*_TLS, *_POLICY), "without peer.address, since this run starts its own social party"
    elif mode.uses_links:
        yield (*_LINKS, *_POLICY), "here, since the social party at peer.address has its own config"
    if config.model.feedback == "explicit":
        yield ("model.unobserved_weight", "model.confidence"), "unless model.feedback=implicit"
    if data.user_ids != "phone":
        yield ("data.phone_region", "data.mend_phones"), "unless data.user_ids=phone"
    if not any(str(value).startswith("sql:") for value in data.model_dump().values()):
        yield ("data.database",), "unless a file's key is a query, which begins with 'sql:'"
    if data.test is not None:
        yield ("split.test",), "beside data.test"
    if data.validation is not None:
        yield ("split.validation",), "beside data.validation"
    if config.compute.scheduler is not None:
        yield ("compute.workers",), "beside compute.scheduler"


def _for_this_model(mode: Mode) -> Iterator[Rule]:
    config = mode.config
    if not mode.uses_links:
        keys = "model.alpha", "model.symmetrize", "privacy.release", *_SERIES, *_GROUPS, *_PRODUCTS
        yield keys, "under model.kind=mf, which uses no links"
    elif mode.opens_products:
        yield _GROUPS, "unless privacy.release=private"
        unread = registry.ignored_keys(config.protocol)
        yield tuple(unread), f"under protocol.name={config.protocol.name}"
    elif not mode.has_social_term:
        yield ("model.alpha", *_PRODUCTS), "on a private release, which uses tallies"
    if config.gives("model.biases") and not config.model.biases:
        yield ("model.user_bias_penalty", "model.item_bias_penalty"), "without model.biases"
    if config.train.optimizer == "als":
        yield ("train.learning_rate",), "under train.optimizer=als"


def _changed_keys(config: Config) -> set[str]:
    """The keys that the user gave a value of their own.

    Those of a shipped config are ours, and a stored run's holds the values that it chose itself.
    """
    start = flatten(Config())
    shipped = start
    if config.name in shipped_configs():
        shipped = flatten(load_config(SHIPPED / f"{config.name}.yaml"))
    changed = {
        key
        for key, value in flatten(config).items()
        if config.gives(key) and value not in (start[key], shipped[key])
    }
    return changed - set(CHOSEN_KEYS) if is_stored(config) else changed
