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
    """The social party's `host:port`. Without it, `train` starts one as a local process."""
    cert: str | None = None
    """This party's certificate."""
    key: str | None = None
    """This party's private key."""
    ca: str | None = None
    """The authority that signed the other party's certificate."""
    timeout: float = Field(30.0, gt=0)
    """The seconds of silence after which the other party counts as gone."""


class PolicyConfig(Section):
    allow_exact: bool = False
    """Let rating parties have exact releases, from which they can recover the graph."""
    epsilon_budget: float | None = Field(None, ge=0)
    """The most `epsilon` that one rating party may spend, over all its runs."""
    ledger: str = "ledger.json"
    """The file that records what each rating party has spent."""
