"""The settings of a finished run, for the jobs that go on with it from any working folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sparsefed.config.data import is_query
from sparsefed.config.load import flatten, load_config
from sparsefed.config.schema import Config
from sparsefed.errors import ConfigError, DataError
from sparsefed.runs import resume
from sparsefed.runs.folder import CONFIG, RECORD, RESULT, RunFolder

_PATH_KEYS = ("data.dir", "peer.cert", "peer.key", "peer.ca")


def is_finished(run: Path) -> bool:
    """Whether the folder holds a training that got as far as its result."""
    return (run / CONFIG).is_file() and (run / RESULT).is_file()


def settings_of(run: Path, overrides: Sequence[str] | Mapping[str, Any] = ()) -> Config:
    """The run's own config, with any overrides that a resume would allow."""
    if not is_finished(run):
        raise DataError(
            f"{run} is not a finished run. Name a run's folder; `sparsefed train --resume` "
            "finishes an interrupted one."
        )
    stored = load_config(run / CONFIG)
    # Some of the policy's defaults act otherwise when they are given.
    policy = stored.policy.model_dump(exclude_defaults=True)
    config = load_config(stored.model_dump() | {"policy": policy}, _anchored(stored, run))
    config = load_config(config, overrides)
    if changes := resume.changes(stored, config):
        raise ConfigError(f"This cannot change how {run} was trained: {changes}.")
    return config


def _anchored(config: Config, run: Path) -> dict[str, str]:
    """The config's relative paths, as seen from the folder in which the run was trained."""
    flat, start = flatten(config), _working_folder(config, run)
    paths = {key: Path(flat[key]).expanduser() for key in _PATH_KEYS if flat[key]}
    return {key: str(start / path) for key, path in paths.items() if (start / path).exists()}


def _working_folder(config: Config, run: Path) -> Path:
    """The folder from which the config's relative paths start.

    The run notes it, but may have been moved alone. So the current folder and those above the run
    are tried too, and the first that has the run's key or data wins.
    """
    noted = RunFolder(run, True).read_record().working_folder if (run / RECORD).exists() else None
    places = [run.resolve() / noted] if noted else []
    places += [Path.cwd(), *run.resolve().parents]
    data = config.data
    files = [name for name in (data.links, data.ratings) if name and not is_query(name)]
    needed = Path(config.peer.key or Path(data.dir, *files[:1])).expanduser()
    return next((place for place in places if (place / needed).exists()), places[0]).resolve()
