"""What ``serve`` reads at its start, and again on SIGHUP."""

import pickle
from collections.abc import Callable
from contextlib import closing

from sparsefed.compute import memory
from sparsefed.compute.child import Worker
from sparsefed.config.load import flatten, load_config
from sparsefed.config.schema import Config
from sparsefed.errors import DataError
from sparsefed.party.social.preflight import Admission, read_links

MIN_SESSION_BYTES = 1500 * memory.MB  # with less for each, it is better to run fewer at once
RESTART_KEYS = (
    "peer.address",
    "peer.timeout",
    "policy.status_address",
    "policy.ledger",
    "policy.max_sessions",
    "compute.memory_limit",
)


class Files:
    """Reads the config and all that it names. Whatever is wrong raises, and changes nothing."""

    def __init__(self, read_config: Callable[[], Config]) -> None:
        self._read_config = read_config
        self.config = read_config()  # as it was at the start
        limit = memory.limit_bytes(self.config.compute)
        self.most_sessions = min(self.config.policy.max_sessions, limit // MIN_SESSION_BYTES) or 1
        self._share = {"compute.memory_limit": limit // self.most_sessions}

    def first_briefing(self) -> tuple[bytes, list[str]]:
        """What each session is told, and warnings about it."""
        return _briefing(load_config(self.config, self._share), may_be_empty=True)

    def read_again(self) -> tuple[Admission, bytes, list[str]]:
        """Whom to serve now, what each session is told, and warnings about both."""
        config = self._read_config()
        first, latest = flatten(self.config), flatten(config)
        kept = {key: first[key] for key in RESTART_KEYS if first[key] != latest[key]}
        config = load_config(config, kept | self._share)
        admission = Admission(config)
        # In a worker, so that a file can neither crash the server nor leave memory behind in it.
        with closing(Worker()) as reader:
            briefing, warnings = reader.call(_briefing, config, False)
        warnings += [f"{key} has changed, which takes a restart." for key in kept]
        return admission, briefing, warnings + admission.warnings()


def _briefing(config: Config, may_be_empty: bool) -> tuple[bytes, list[str]]:
    links, warnings = read_links(config)
    if not (len(links) or may_be_empty):  # a failed export, on which users would waste their ask
        raise DataError("The new files hold no link between members. To serve that, restart.")
    return pickle.dumps((config, links)), warnings
