"""Noticing an export that was cut short, by comparing its size with last time's."""

import logging

from sparsefed.config.data import DataConfig
from sparsefed.data.faults import FileError, Public

log = logging.getLogger(__name__)

# Erasures and a moving window of orders lose a few percent from one export to the next.
WARNING_SHARE = 0.2


def check_shrinkage(what: str, before: int | None, now: int, data: DataConfig) -> None:
    """Warn if a count has fallen sharply, and refuse it past ``data.max_shrink``.

    ``what`` is a plural, such as ``links``. ``before`` is None where there was no last time.
    """
    if not before or now >= before:
        return
    lost = (before - now) / before
    finding = f"The {what} have shrunk from {before:,} to {now:,} since last time, by {lost:.1%}"
    if data.max_shrink is not None and lost > data.max_shrink:
        raise FileError(
            f"{finding}, which is more than data.max_shrink={data.max_shrink:g}. If the export is "
            "broken, make it again. If the loss is real, accept it once with data.max_shrink=1."
        )
    if lost > WARNING_SHARE:
        advice = " To refuse such data, set data.max_shrink." if data.max_shrink is None else ""
        log.warning("%s. Check that the export is whole.%s", Public(finding), Public(advice))
