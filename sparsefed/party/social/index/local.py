"""The index of a local run, which is built for each session and leaves no link on the disk."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.links import Links
from sparsefed.party.social.index.building import IndexBuilder
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import FRIENDS
from sparsefed.party.social.index.workspace import explaining_failures


class LocalIndex(MemberIndex):
    """Serves one generation, made from the files or from ``links``, until it is closed.

    It lies in a run's folder, which gets copied and handed on. So its friend lists lose their name
    as soon as they are open. The tags stay, and the next session takes them over.
    """

    def __init__(self, series_home: Path, config: Config, links: Links | None) -> None:
        super().__init__(series_home)
        policy = config.policy.model_copy(update={"allow_exact": False})  # so it keeps no ids
        config = config.model_copy(update={"policy": policy})
        with explaining_failures(self.folder), self.changing():
            IndexBuilder(self, config, links, may_be_empty=True).update()
            self._generation = self.open()
            self._generation.files[FRIENDS].path.unlink()

    def newest(self) -> AbstractContextManager[Generation]:
        return nullcontext(self._generation)

    def close(self) -> None:
        self._generation.close()
