"""Erasing users from the social party's records."""

from sparsefed.config.schema import Config
from sparsefed.errors import DataError
from sparsefed.jobs.forget.outcome import Forgotten
from sparsefed.jobs.welcome import Users, distinct_users
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SeriesRecords


def forget_members(config: Config, users: Users) -> Forgotten:
    """Erase users from the social party's records."""
    given, records = distinct_users(users, config), records_of(config)
    found = set(records.erase(given))
    return Forgotten(
        forgotten=[user for user in given if user in found],
        unreached=[],
        not_found=[user for user in given if user not in found],
    )


def records_of(config: Config) -> SeriesRecords:
    """The records that ``serve`` keeps under this config. It refuses a config that has none."""
    ledger = Ledger(config.policy)
    if not ledger.series_folder.is_dir():
        raise DataError(
            f"There are no records in {ledger.series_folder}. Give the config that `serve` runs "
            "with, in the folder where it runs, or name a run's folder."
        )
    return SeriesRecords(config, ledger)
