"""What ``serve`` reads at its start, and again on SIGHUP."""

import logging
import pickle
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from sparsefed.compute import memory
from sparsefed.compute.child import Worker
from sparsefed.config.load import flatten, load_config
from sparsefed.config.schema import Config
from sparsefed.data.faults import cells_hidden
from sparsefed.errors import SparsefedError
from sparsefed.party.social import data_intake
from sparsefed.party.social.preflight import Admission

log = logging.getLogger(__name__)

MIN_SESSION_BYTES = 1500 * memory.MB  # with less for each, it is better to run fewer at once
RESTART_KEYS = (
    "peer.address",
    "peer.timeout",
    "policy.status_address",
    "policy.ledger",
    "policy.max_sessions",
    "compute.memory_limit",
)


@dataclass(frozen=True)
class Briefing:
    """What each new session is told, and what the operator should know of it."""

    message: bytes  # the sessions' config, and the links unless they are in the index, pickled
    is_indexed: bool
    warnings: list[str]
    refusal: str | None = None  # why the files were not taken, if the last generation stands in


class FileLoader:
    """Reads the config and all that it names. Whatever is wrong raises, and changes nothing."""

    def __init__(self, read_config: Callable[[], Config]) -> None:
        self._read_config = read_config
        self.config = read_config()  # as it was at the start
        limit = memory.limit_bytes(self.config.compute)
        self.most_sessions = min(self.config.policy.max_sessions, limit // MIN_SESSION_BYTES) or 1
        self._share = {"compute.memory_limit": limit // self.most_sessions}

    def first_briefing(self, admission: Admission) -> Briefing:
        """The briefing for a start. If no new generation can be built, the last one serves."""
        config = admission.config
        if not data_intake.uses_index(config):
            return _briefing(config, self._share, may_be_empty=True)
        try:
            return self._read_data(config, may_be_empty=True)
        except SparsefedError as error:
            if not data_intake.has_generation_to_serve(config):
                raise
            message = pickle.dumps((load_config(config, self._share), None))
            return Briefing(message, is_indexed=True, warnings=[], refusal=str(error))

    def read_again(self) -> tuple[Admission, Briefing]:
        """Whom to serve now, and with what."""
        config = self._read_config()
        first, latest = flatten(self.config), flatten(config)
        kept = {key: first[key] for key in RESTART_KEYS if first[key] != latest[key]}
        admission = Admission(load_config(config, kept))
        briefing = self._read_data(admission.config, may_be_empty=False)
        briefing.warnings.extend(f"{key} has changed, which takes a restart." for key in kept)
        return admission, briefing

    def mend_index(self, admission: Admission) -> None:
        """Build the index anew if it is lost or damaged. The config stays as it is."""
        self._read_data(admission.config, may_be_empty=False)

    def _read_data(self, config: Config, may_be_empty: bool) -> Briefing:
        # In a worker, so that a file can neither crash the server nor leave memory behind in it.
        with closing(Worker()) as reader:
            return reader.call(_briefing, config, self._share, may_be_empty)


def _briefing(config: Config, share: dict[str, int], may_be_empty: bool) -> Briefing:
    """Take in the data. Neither an error nor a warning quotes a row, since they go to the log."""
    links = None
    with cells_hidden():
        if data_intake.uses_index(config):
            log.info("Bringing the index up to date.")
            report, warnings = data_intake.update_index(config, may_be_empty=may_be_empty)
            log.info("%s", report.describe())
        else:
            links, warnings = data_intake.accept_links(config, may_be_empty)
    return Briefing(pickle.dumps((load_config(config, share), links)), links is None, warnings)
