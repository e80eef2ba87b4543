"""The door to what only older runs need. Each function here is idle for today's runs."""

from pathlib import Path

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.legacy.noisy_sums import SUMS_FILE, NoisySums, SumsRegression

__all__ = ["FILES", "NoisySums", "SumsRegression", "older_release"]

FILES = (SUMS_FILE,)


def older_release(path: Path) -> NoisySums | None:
    """The private release of an older kind that ``path`` is, or holds."""
    file = path / SUMS_FILE if path.is_dir() else path
    return NoisySums.load(file) if file.is_file() else None


def settings_for(release: object, config: Config, dataset: Dataset) -> Config:
    """``config`` with the settings that ``release`` was meant to be trained with."""
    if not isinstance(release, NoisySums):
        return config
    return load_config(release.settings_for(config, dataset), {"model.blend": False})


def pulls(release: object) -> bool:
    """Whether ``release`` pulls on the users' vectors in training, so that α matters."""
    return isinstance(release, NoisySums)
