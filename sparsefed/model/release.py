"""Getting a training its private release: a stored one, a continued series or a new one."""

import itertools
import logging
import math
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.config.model import MAX_GROUPS
from sparsefed.config.schema import Config
from sparsefed.data.consent import read_consent
from sparsefed.data.lists import read_segments
from sparsefed.data.split import Dataset
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, DataError
from sparsefed.model.newcomers.plan import consent_of, groups_for, training_plan, voters_of
from sparsefed.party import id_mismatch
from sparsefed.party.graph import Cost
from sparsefed.party.rating.series import folder, member_tags
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.snapshot import TALLIES_FILE, Series
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.series.request import ASK, FIRST_VOTE, NOISE, check_epsilon

if TYPE_CHECKING:
    from pandas import DataFrame

    from sparsefed.party.clear_tallies import ClearTallies

log = logging.getLogger(__name__)

# Pure noise adds up to more than this many standard deviations once in a thousand requests.
SIGNAL = 3.0
_NO_VOTERS = (
    "No user can vote, so a private release would tell nothing. It needs users who have a history, "
    "or a segment, and who are in data.consent if that is set."
)


class Release(Protocol):
    """What a private training was shown of the links."""

    @property
    def epsilon(self) -> float: ...

    @property
    def fixed(self) -> dict[str, float]:
        """The settings that a run which reuses it cannot change."""

    def split_for(self, config: Config, dataset: Dataset) -> Dataset:
        """The split under which it leaks no held-out rating into the scores."""

    def shuffled(self, seed: int) -> Self:
        """The control in which every user gets someone else's friends."""


def stored_release(config: Config, dataset: Dataset, run: Path) -> tuple[Dataset, Release] | None:
    """The release that ``run`` has already got, if any, with the split that goes with it."""
    if not (run / TALLIES_FILE).exists():
        return None
    series = Series.load(run / TALLIES_FILE)
    return series.split_for(config, dataset) if config.privacy.reuse else dataset, series


def reused_release(config: Config) -> Release:
    """The release that ``privacy.reuse`` names, as it stands."""
    with folder.reading(_reused_run(config)) as store:
        return store.snapshot()


def settings_for_series(config: Config) -> Config:
    """The config, with the rule for phone numbers that the reused series was opened under."""
    data, reuse = config.data, config.privacy.reuse
    if data.user_ids != "phone" or reuse is None or not folder.has_series(Path(reuse).expanduser()):
        return config
    with folder.reading(_reused_run(config)) as store:
        rule = store.id_rule or IdRule("phone")  # an older format had the older rule
        if not (store.requests or store.pending) or rule.kind != "phone":
            return config
    if rule.mends_phones != data.mend_phones and config.gives("data.mend_phones"):
        raise ConfigError(
            f"privacy.reuse: that series was opened with data.mend_phones="
            f"{str(rule.mends_phones).lower()}, and its users' roles depend on that. Keep the "
            "value, or leave privacy.reuse out to ask for a new release."
        )
    return load_config(config, {"data.mend_phones": rule.mends_phones})


def rehearse_release(config: Config, dataset: Dataset) -> tuple[int | None, float, float | None]:
    """Meet the refusals that ``obtain_release`` would, and spend nothing.

    Return the number of common users if that shows, the epsilon to charge, and the budget left.
    """
    if config.privacy.reuse is None:
        store, home = new_store(config, dataset), None
    else:
        with folder.reading(run := _reused_run(config)) as original:
            store, home = original.copy_in_memory(), folder.home_of(run)
        store.held_out.applied_to(dataset, config)  # for its warning
        if config.peer.address is None:  # the local social party of a trial starts from nothing
            store.requests = 0
    ids = list(itertools.compress(dataset.users.ids, consent_of(dataset)))
    with closing(store):
        line = SeriesLine(config)
        left = line.rehearse(store, ids, home)
        return line.common, store.epsilon if config.privacy.reuse is None else 0.0, left


def obtain_release(
    config: Config,
    dataset: Dataset,
    run: Path,
    links: "DataFrame | None" = None,
    on_cost: Callable[[Cost], None] | None = None,
) -> tuple[Dataset, Release]:
    """Ask for whatever tallies these users can still get, and store them in ``run``.

    After a crash, the same call goes on where it stopped.
    """
    source = run
    if config.privacy.reuse is not None:
        source = _reused_run(config)
        log.info("Continuing from the private release in %s. No privacy budget is spent.", source)
    elif not folder.has_series(run):
        with closing(new_store(config, dataset)) as store:
            folder.create(run, store)
    with folder.continuing(source, run) as store, closing(SeriesLine(config, links)) as line:
        dataset, series = _bring_up_to_date(config, dataset, store, line, run)
    if on_cost is not None:
        on_cost(line.cost)
    series.save(run / TALLIES_FILE)
    return dataset, series


def clear_release(config: Config, dataset: Dataset, social: "ClearTallies") -> Series:
    """A new series with no second party, for a user who holds both files."""
    with closing(new_store(config, dataset)) as store:
        segments = _segments(config, read_consent(config.data) if config.data.segments else None)
        plan = training_plan(store.snapshot(), config, dataset, None, segments)
        if plan is None:
            raise DataError(_NO_VOTERS)
        social.ask(store, plan)
        return store.snapshot()


def new_store(config: Config, dataset: Dataset) -> SeriesStore:
    """A series in memory, with the groups that suit these users."""
    epsilon = check_epsilon(config.privacy.epsilon)
    if (segments := _segments(config, None)) is None:
        if not (voters := int((voters_of(dataset) & consent_of(dataset)).sum())):
            raise DataError(_NO_VOTERS)
        return SeriesStore.new(epsilon, config.model.groups or groups_for(epsilon, voters))
    names = sorted(set(segments.values()))
    if not 2 <= len(names) <= MAX_GROUPS or config.model.groups not in (None, len(names)):
        raise ConfigError(
            f"data.segments has {len(names):,} segments. It needs 2 to {MAX_GROUPS}, and as many "
            "as model.groups if that is set. Each count gets the same noise, so few are best."
        )
    return SeriesStore.new(epsilon, len(names), names)


def _reused_run(config: Config) -> Path:
    source = Path(str(config.privacy.reuse)).expanduser()
    if not folder.has_series(source):
        raise DataError(f"privacy.reuse: {source} has no private release. Name a private run.")
    return source


def _segments(config: Config, consenting: frozenset[str] | None) -> dict[str, str] | None:
    """The segment of each consenting user who has one, if ``data.segments`` is set."""
    if config.data.segments is None:
        return None
    segments = read_segments(config).items()
    return {user: name for user, name in segments if consenting is None or user in consenting}


def _withdraw_others(store: SeriesStore, consenting: frozenset[str] | None) -> None:
    """Take all who have left ``data.consent`` out of the series. A request must follow."""
    if consenting is None:
        return
    if left := [id_ for id_ in store.taking_part() if id_ not in consenting]:
        store.withdraw(left)
        log.info("%d users have left data.consent. Their ballots and tallies go.", len(left))


def _bring_up_to_date(
    config: Config, dataset: Dataset, store: SeriesStore, line: SeriesLine, run: Path
) -> tuple[Dataset, Series]:
    """Make the one request that this training calls for, if any. Return its split and series."""
    if store.segments and config.data.segments is None:
        raise ConfigError(
            "This series counts friends by the groups of data.segments. Set that key."
        )
    consenting = read_consent(config.data)
    line.finish_pending(store)
    _withdraw_others(store, consenting)
    before = store.snapshot()
    if config.privacy.reuse is not None:
        dataset = before.split_for(config, dataset)
    if erased := len(store.erased(dataset.users.ids)):
        log.warning(
            "%d of these users were once erased. Unless they are back, delete their rows.", erased
        )
    plan = training_plan(before, config, dataset, store.term_days, _segments(config, consenting))
    if not before.requests:
        if plan is None:
            raise DataError(_NO_VOTERS)
        log.info("Opening a series of private releases, which spends ε = %g.", before.epsilon)
    if plan is not None or store.has_withdrawals:
        line.ask(store, plan or Plan())
    assert store.path is not None
    member_tags.drop_removed(store.path.parent, store.tag_list)
    series, ids = store.snapshot(), dataset.users.ids
    if store.listed:
        common = (series.of(series.asked | series.voted, ids) & consent_of(dataset)).sum()
        log.info(id_mismatch.MATCHED, f"{common:,}", f"{len(ids):,}")
    elif plan is not None:
        log.info("How many users match is hidden, since the social party has no data.members.")
        if looks_like_noise(before, series):
            log.warning(
                "The tallies look like pure noise, so these users get about the popular items. "
                "Most likely the two parties write user ids differently (see data.user_ids); else "
                "the users have few friends for this epsilon. Write the ids as the social party "
                "does, then train again with privacy.reuse=%s, which is not charged.",
                run,
            )
    return dataset, series


def looks_like_noise(before: Series, after: Series) -> bool:
    """Whether the new counts add up to no more than noise does, where friends would have shown."""
    new = slice(len(before.counts), None)
    roles, reach = after.roles[new], after.reach[new].sum()
    ratio = np.exp(-after.epsilon / np.where(roles == ASK, NOISE[ASK], NOISE[FIRST_VOTE]))
    spread = math.sqrt(after.groups * (2 * ratio / (1 - ratio) ** 2).sum())
    if not len(roles) or after.counts[new].sum() > SIGNAL * spread:
        return False
    if not len(before.counts):
        return True
    # A few later askers may well have no friends.
    usual = before.counts.sum() / before.reach.sum()
    return bool(reach >= 10 and usual * reach > 2 * SIGNAL * spread)
