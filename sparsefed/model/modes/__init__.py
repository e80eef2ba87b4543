"""The one place that decides how a run uses the social party's links.

``mode_of`` picks one of four modes, and everything else asks the object that it returns:

- ``NoGraph``: matrix factorisation with no social party.
- ``ExactRelease``: the paper's system, in which secure products with the links are opened.
- ``PrivateTallies``: noisy counts of friends' tastes, for users with little history.
- ``OlderRelease``: a stored private release of a kind that is no longer made.
"""

from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.model.modes.base import Mode, NoGraph, Rehearsal
from sparsefed.model.modes.exact import ExactRelease
from sparsefed.model.modes.older import OlderRelease
from sparsefed.model.modes.tallies import PrivateTallies
from sparsefed.model.release import Release

__all__ = ["Mode", "Rehearsal", "mode_of"]


def mode_of(config: Config, release: Release | None = None, run: Path | None = None) -> Mode:
    """The mode of a run with this config.

    A private ``release`` that the caller already has, or that the folder ``run`` holds, decides
    between the two private modes. Otherwise ``privacy.reuse`` does.
    """
    if config.model.kind == "mf":
        return NoGraph(config)
    if config.privacy.release == "exact" and release is None:
        return ExactRelease(config)
    return OlderRelease.find(config, release, run) or PrivateTallies(config)
