"""Erasing users from all that either party has stored."""

from sparsefed.jobs.forget.outcome import Forgotten
from sparsefed.jobs.forget.rating_party import count_before_training, forget, remove_latecomers

__all__ = ["Forgotten", "count_before_training", "forget", "remove_latecomers"]
