"""Comparing the rating party's data with last time's, to notice an export that was cut short.

"Last time" is the newest finished run of the series that ``privacy.reuse`` names. Without a series,
it is the newest finished run beside this one that read the same ratings in the same way.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sparsefed.config.redaction import public_config
from sparsefed.config.schema import Config
from sparsefed.data.shrinkage import check_shrinkage
from sparsefed.data.split import Dataset
from sparsefed.errors import SparsefedError
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.runs.folder import RESULT, RunFolder
from sparsefed.runs.result import Result

MOST_NEIGHBOURS = 50  # runs whose configs are read, so that a folder of thousands costs nothing


def check_against_previous(config: Config, dataset: Dataset, beside: Path | None) -> None:
    """Warn of ratings or consents that have shrunk sharply, and refuse past ``data.max_shrink``.

    ``beside`` is the folder that holds this run, or None if the ratings come from no file.
    """
    for run in _previous_runs(config, beside):
        try:
            ratings = Result.load(run).data["ratings"]
            consenting = RunFolder(run, resumed=True).read_record().consenting_users
        except (OSError, KeyError, SparsefedError):  # unfinished or damaged, so try an older one
            continue
        now = len(dataset.train) + len(dataset.validation) + len(dataset.test)
        check_shrinkage("ratings", ratings, now, config.data)
        if dataset.consent is not None:
            check_shrinkage("consenting users", consenting, int(dataset.consent.sum()), config.data)
        return


def _previous_runs(config: Config, beside: Path | None) -> Iterator[Path]:
    """The runs that may be last time's, newest first."""
    if config.privacy.reuse is not None:
        source = Path(config.privacy.reuse).expanduser()
        if series_folder.has_series(source):
            yield from series_folder.listed_runs(source)
            yield source  # the oldest series list no runs
    if beside is None:
        return
    for run in _finished_runs(beside)[:MOST_NEIGHBOURS]:
        with suppress(OSError, SparsefedError):
            if _reading_of(RunFolder(run, resumed=True).read_config()) == _reading_of(config):
                yield run


def _finished_runs(parent: Path) -> list[Path]:
    """The finished runs in ``parent``, newest first."""
    finished: dict[Path, int] = {}
    for run in parent.glob("*"):
        with suppress(OSError):
            finished[run] = (run / RESULT).stat().st_mtime_ns
    return sorted(finished, key=finished.__getitem__, reverse=True)


def _reading_of(config: Config) -> tuple[object, ...]:
    """The settings under which two counts of ratings can be compared."""
    data = public_config(config).data
    sources = data.dir, data.database, data.ratings, data.validation, data.test
    return (*sources, data.min_interactions, data.min_rating, data.scale, config.model.feedback)
