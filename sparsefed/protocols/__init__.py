"""The two-party protocols for shares of L·X, on integers, and the names that an author needs.

To add one, write a ``RatingHalf`` and a ``SocialHalf``, declare them in a ``Protocol``, and list
that under the entry-point group ``sparsefed.protocols``. Test it by subclassing
``sparsefed.protocols.contract.ProtocolContract``. docs/protocols.md has an example.

The names in ``__all__`` and that class are public. Everything else here is internal.
"""

from sparsefed.protocols.base import (
    Protocol,
    RatingHalf,
    SocialHalf,
    receive_values,
    send_values,
)
from sparsefed.protocols.spec import ProductSpec

__all__ = ["ProductSpec", "Protocol", "RatingHalf", "SocialHalf", "receive_values", "send_values"]
