"""Take a training's first steps, and stop where it would begin to cost or to release anything."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.model.newcomers.series import Series
from sparsefed.model.newcomers.series_folder import home_of
from sparsefed.model.release import reused_release
from sparsefed.party.messages import BatchRequest
from sparsefed.party.rating.session import connect
from sparsefed.party.rating.tallies import rehearse
from sparsefed.spans import ceil_div


@dataclass(frozen=True)
class Findings:
    """None stands for what does not apply, or what the social party does not show."""

    users: int
    items: int
    ratings: int
    peer: str | None = None  # its address, or "local"
    release: str | None = None
    common_users: int | None = None
    epsilon_to_charge: float | None = None
    epsilon_left: float | None = None


def check(config: Config) -> Findings:
    """Raise what ``train`` would raise about the files, the peer, the settings or the budget."""
    data = split_ratings(load_ratings(config), config.split, config.seed)
    ratings = len(data.train) + len(data.validation) + len(data.test)
    found = Findings(len(data.users), len(data.items), ratings)
    if config.model.kind == "mf":
        return found
    found = replace(found, peer=config.peer.address or "local", release=config.privacy.release)
    if config.privacy.release == "private":
        return _check_private(config, data, found)
    with connect(config, data.users.ids) as session:
        session.rehearse(config.model.factors, ceil_div(config.train.epochs, config.train.refresh))
        return replace(found, common_users=int(session.linked.sum()))


def _check_private(config: Config, data: Dataset, found: Findings) -> Findings:
    reuse = config.privacy.reuse
    release = Series.new(config, data) if reuse is None else reused_release(config)
    release.split_for(config, data)
    if not isinstance(release, Series):
        return replace(found, peer=None, epsilon_to_charge=0.0)
    request = BatchRequest(series=release.id, number=release.batches, groups=release.groups)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if reuse is None else home_of(Path(reuse).expanduser())
        common, left = rehearse(config, request, release.epsilon, data.users.ids, folder)
    charge = release.epsilon if reuse is None else 0.0
    return replace(found, common_users=common, epsilon_to_charge=charge, epsilon_left=left)
