"""A social party on this host, as a process of its own, for a user who holds both files."""

from pathlib import Path
from typing import Any

from sparsefed import errors
from sparsefed.config.schema import Config
from sparsefed.data.inputs import OptionalFrame
from sparsefed.data.links import load_links
from sparsefed.party.social_process import SocialProcess
from sparsefed.transport.channel import Channel

EXIT_SECONDS = 2.0  # a process that is still busy by then is of no more use


class LocalParty(SocialProcess):
    """The rating party's handle on a social party that it has started, and its channel to it.

    The process waits to be told how our ids are written, for its report of a mismatch. ``error``
    and ``peak_bytes`` are final once it is closed.
    """

    error: errors.SparsefedError | None = None
    peak_bytes: int | None = None

    def __init__(self, config: Config, frame: OptionalFrame, series_folder: Path | None) -> None:
        links = None if frame is None else load_links(config, frame)
        super().__init__("local_main", (_child_config(config), links, series_folder))
        self.channel = Channel.over(self.socket, config.peer.timeout, "the social party's process")

    def hear(self, kind: str, content: Any) -> None:
        if kind == "peak":
            self.peak_bytes = content
        else:
            self.error = getattr(errors, kind)(content)

    def close(self) -> None:
        try:
            self.channel.close()
            self._listener.join(EXIT_SECONDS)
        finally:
            super().close()


def _child_config(config: Config) -> dict[str, object]:
    tree = config.model_dump(
        mode="json", include={"data", "protocol", "limits", "privacy", "compute"}
    )
    tree["compute"]["scheduler"] = None  # that cluster is the rating party's
    tree["model"] = {"symmetrize": config.model.symmetrize}
    tree["policy"] = {"allow_exact": True}
    return tree
