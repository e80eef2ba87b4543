"""Erasing users from the social party's index and records."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from sparsefed.config.schema import Config
from sparsefed.data.batches import member_batches
from sparsefed.errors import DataError, InputError
from sparsefed.jobs.forget.outcome import Forgotten, similar_ids, spellings_that_match
from sparsefed.jobs.welcome import Users, distinct_users
from sparsefed.party.social.index.erasure import still_in_files
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SeriesRecords

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ForgottenMembers(Forgotten):
    still_in_files: list[str]
    """The users whom ``data.links`` or ``data.members`` still names, and could bring back."""


def forget_members(config: Config, users: Users) -> ForgottenMembers:
    """Erase users from every series' record, and build the index anew without them."""
    records = records_of(config)
    config = records.settings()
    given = distinct_users(users, config)
    found = set(records.erase(given))
    not_found = [user for user in given if user not in found]
    similar = spellings_that_match(given, lambda ids: [its.found for its in records.about(ids)])
    in_files = []
    try:
        in_files = still_in_files(config, given)
        if not_found and config.data.members:  # the file has the ids themselves, and not hashes
            for user, others in similar_ids(not_found, _member_ids(config)).items():
                similar[user] = sorted({*similar.get(user, ()), *others}.difference(given))
    except InputError as error:
        log.warning("The data files could not be checked for these users. %s", error)
    return ForgottenMembers(
        forgotten=[user for user in given if user in found],
        unreached=[],
        not_found=not_found,
        similar={user: others for user, others in similar.items() if others},
        still_in_files=in_files,
    )


def records_of(config: Config) -> SeriesRecords:
    """The records that ``serve`` keeps under this config. It refuses a config that has none."""
    ledger = Ledger(config.policy)
    if not (ledger.series_folder.is_dir() or MemberIndex(ledger.series_folder).folder.is_dir()):
        raise DataError(
            f"There are no records in {ledger.series_folder}. Give the config that `serve` runs "
            "with, in the folder where it runs, or name a run's folder."
        )
    return SeriesRecords(config, ledger)


def _member_ids(config: Config) -> Iterator[str]:
    for batch in member_batches(config):
        yield from batch["id"].to_pylist()
