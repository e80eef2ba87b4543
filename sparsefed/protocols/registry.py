"""The protocols by name."""

from importlib import import_module

from sparsefed.compute.pool import Pool
from sparsefed.errors import ConfigError
from sparsefed.protocols.base import Protocol
from sparsefed.protocols.spec import ProductSpec

# Name and layout to module. A protocol with one layout is listed under None.
MODULES: dict[tuple[str, str | None], str] = {
    ("prepared", None): "prepared.protocol",
    ("ins", "slots"): "ins.slots",
    ("ins", "paper"): "ins.paper",
    ("sen", "slots"): "sen.protocol",
    ("sen", "paper"): "sen.protocol",
    ("plain", None): "plain",
    ("s3rec-ins", None): "baselines.s3rec_ins",
    ("s3rec-sen", None): "baselines.s3rec_sen",
    ("nospa", None): "baselines.nospa",
}
# Below this many users the work may fit the party's own process, and need no worker at all.
WARM_USERS = 2000
_PREPARED_MODULES = (
    "sparsefed.protocols.prepared.tasks",
    "sparsefed.crypto.bfv.shifted_sum",
    "sparsefed.crypto.bfv.rns",
)


def warm(name: str, users: int, pool: Pool) -> None:
    """Start the social party's workers ahead of `prepared`. Their imports slow a short run."""
    if name == "prepared" and users >= WARM_USERS:
        pool.warm(_PREPARED_MODULES)


def find(spec: ProductSpec) -> Protocol:
    """Return the protocol that the spec names."""
    module = MODULES.get((spec.name, None)) or MODULES.get((spec.name, spec.layout))
    if module is None:
        raise ConfigError("protocol.name and protocol.layout do not name a known protocol.")
    return import_module(f"sparsefed.protocols.{module}").PROTOCOL
