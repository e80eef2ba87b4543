"""The keys under ``privacy``, ``peer`` and ``policy``."""

from typing import Literal

from pydantic import Field

from sparsefed.config.section import Section


class PrivacyConfig(Section):
    release: Literal["exact", "private"] = "exact"
    """What the rating party is shown: the exact social term, or noisy sums of friends' vectors."""
    epsilon: float | None = Field(None, gt=0)
    """The privacy loss for one link. Needed for a private release."""
    delta: float = Field(1e-6, gt=0, lt=1)
    """The probability with which the bound of `epsilon` may fail."""
    unit: Literal["mutual", "directed"] = "mutual"
    """What is hidden: a friendship in both directions at once, or one directed link."""
    reuse: str | None = None
    """A run's folder whose stored private release is used in place of a new one."""


class PeerConfig(Section):
    address: str | None = None
    """The social party's `host:port`. Without it, `train` starts one and `serve` uses loopback."""
    cert: str | None = None
    """This party's certificate."""
    key: str | None = None
    """This party's private key."""
    ca: str | None = None
    """The authority that signed the other party's certificate."""
    server_name: str | None = None
    """The name on the social party's certificate, where it is not the host in `address`."""
    timeout: float = Field(30.0, ge=0.1, le=86400)
    """The seconds of silence after which the other party counts as gone."""


class PolicyConfig(Section):
    allow_exact: bool = False
    """Let rating parties have exact releases, from which they can recover the graph."""
    epsilon_budget: float | None = Field(None, ge=0)
    """The most `epsilon` for one rating party, over all runs. `null`: 10, any if `allow_exact`."""
    delta_budget: float = Field(1e-4, gt=0, le=1)
    """The most `delta` for one rating party, over all runs."""
    ledger: str = "ledger.json"
    """The file that records what each rating party has spent."""
    peers: list[str] | None = None
    """The certificate subjects to serve, such as `[CN=shop]`. `null` is all signed by `peer.ca`."""
    max_sessions: int = Field(4, ge=1, le=256)
    """The most sessions at once. They divide `compute.memory_limit` equally."""
    max_members: int = Field(65536, ge=1, le=100_000_000)
    """Without `data.members`, a private release pads the list of users to this public size."""
