"""``SecureSocialTerm``: the one bridge from torch to the secure protocols."""

from sparsefed.model.social_term.batches import BatchSpread
from sparsefed.model.social_term.term import SecureSocialTerm

__all__ = ["SecureSocialTerm"]

_EpochShares = BatchSpread  # its name in the terms that earlier releases saved with torch.save
