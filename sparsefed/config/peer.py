"""The keys under ``privacy``, ``peer`` and ``policy``."""

from typing import Any, Literal

from pydantic import Field, field_validator

from sparsefed.config import key_text
from sparsefed.config.section import Section


class PrivacyConfig(Section):
    release: Literal["exact", "private"] = "exact"
    """Whether the rating party is shown exact sums over friends, or only noisy counts."""
    epsilon: float | None = Field(None, gt=0)
    """The privacy loss for one friendship, over a whole series. Needed for a private release."""
    delta: float = Field(1e-6, gt=0, lt=1)
    """Has no effect: a private release has δ = 0."""
    unit: Literal["mutual", "directed"] = "mutual"
    """Has no effect: a private release always hides both directions of a friendship."""
    term_days: float = Field(30.0, ge=0)
    """`train` forms the taste groups anew once they are this many days old, at no charge."""
    reuse: str | None = None
    """An earlier private run whose series this one continues, spending no more budget."""
    max_peer_members: int | None = Field(None, ge=1)
    """Refuse a social party once it has listed more different members than this."""


class PeerConfig(Section):
    address: str | None = None
    """The social party's `host:port`. Without it, `train` starts one and `serve` uses loopback."""
    cert: str | None = None
    """The file of this party's certificate."""
    key: str | None = None
    """The file of this party's private key."""
    ca: str | None = None
    """The file of the authorities that may sign the other party's certificate."""
    server_name: str | None = None
    """The name on the social party's certificate, where it is not the host in `address`."""
    timeout: float = Field(30.0, ge=0.1, le=86400)
    """The seconds of silence after which the other party counts as gone."""

    @field_validator("cert", "key", "ca")
    @classmethod
    def _check_path(cls, path: str | None) -> str | None:
        if path and (key_text.is_raw(path) or "\n" in path.strip()):
            raise ValueError(key_text.REFUSAL)
        return path


class IssuedPeer(Section):
    subject: str
    """The subject of a rating party's certificate."""
    issuer: str
    """The subject or the SHA-256 fingerprint of the authority in `peer.ca` that vouches for it."""


class PolicyConfig(Section):
    allow_exact: bool = False
    """Let rating parties have exact releases, from which they can recover the graph."""
    refuse_shown_links: bool = False
    """Refuse a rating party's choice of `ins` or `s3rec-ins`, which show who is linked, unless
    `protocol.name` here names it. `false` only warns."""
    epsilon_budget: float | None = Field(None, ge=0)
    """One rating party's total `epsilon`. `null` means 10, or no limit with `allow_exact`."""
    delta_budget: float = Field(1e-4, gt=0, le=1)
    """Has no effect: a private release has δ = 0."""
    ledger: str = "ledger.json"
    """The file that records what each rating party has spent. Series are in `<ledger>.series/`."""
    peers: list[str | IssuedPeer] | None = None
    """Whom to serve: certificate subjects, as in `[CN=shop]`, each with its issuer if need be, as
    in `[{subject: CN=shop, issuer: CN=Shop CA}]`. `null` is all signed by `peer.ca`."""
    max_sessions: int = Field(4, ge=1, le=256)
    """The most sessions at once. They divide `compute.memory_limit` equally."""
    max_members: int = Field(65536, ge=1, le=100_000_000)
    """Without `data.members`, a private release pads the list of users to this public size."""
    status_address: str | None = None
    """The `host:port` where `serve` answers `GET /health` and `/metrics`, with no TLS or login."""
    max_lookups: int = Field(2_000_000, ge=0)
    """How many ids a rating party may look up in a day. A series looks each user up once."""

    @field_validator("peers", mode="before")
    @classmethod
    def _check_entries(cls, peers: Any) -> Any:
        for entry in peers if isinstance(peers, list) else ():
            if isinstance(entry, dict) and (
                set(entry) != set(IssuedPeer.model_fields)
                or not all(isinstance(name, str) for name in entry.values())
            ):
                raise ValueError(
                    "takes subjects, or entries like {subject: CN=shop, issuer: CN=Shop CA}. "
                    "Put a name in quotes if it has a comma"
                )
        return peers
