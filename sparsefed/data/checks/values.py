"""Warnings about values that can be read, but probably mean something else."""

import logging

import numpy as np

from sparsefed.config.schema import Config

log = logging.getLogger(__name__)

# A code such as 99 for "no answer" shows as a rare value far from all the others.
_RARE_SHARE = 0.05
# Fewer distinct ratings, as in thumbs up and down, show no scale that a code could lie outside.
_LEAST_STEPS = 3
_MOST_STARS = 10


def warn_of_odd_values(name: str, values: np.ndarray, meaning: str | None, config: Config) -> None:
    """Warn where the values do not suit the config. ``meaning`` is as in ``Entries``."""
    levels, counts = np.unique(values, return_counts=True)
    if config.model.feedback == "implicit":
        if config.data.min_rating is None and _are_stars(levels, counts, meaning):
            log.warning(
                "%s: the values look like stars (%g to %g), and implicit feedback counts even the "
                "lowest as a liking. Set data.min_rating to the lowest rating that is one.",
                *(name, levels[0], levels[-1]),
            )
        return
    if config.data.repeats == "sum" and meaning == "stars":
        log.warning("%s: data.repeats=sum adds up the stars of a repeated pair.", name)
    if config.data.min_rating is not None:
        log.warning("data.min_rating has no effect unless model.feedback=implicit.")
    if len(levels) == 1 and len(values) > 1:
        log.warning(
            "%s: every rating is the same (%g), so there is nothing to predict and an RMSE of 0 "
            "means nothing. For clicks, likes or purchases, set model.feedback=implicit.",
            *(name, levels[0]),
        )
    if config.data.scale is None and (stray := _strays(values, levels, counts)).any():
        rest = levels[~stray]
        log.warning(
            "%s: %d ratings, such as %g, lie apart from the rest (%g to %g) and were kept. If they "
            "stand for no rating, drop them with data.scale=[%g,%g].",
            *(name, counts[stray].sum(), levels[stray][0], *(rest[0], rest[-1]) * 2),
        )


def _are_stars(levels: np.ndarray, counts: np.ndarray, meaning: str | None) -> bool:
    if meaning == "counts" or len(levels) < 2 or levels[-1] > _MOST_STARS:
        return False
    # Of counts, the lowest is the commonest.
    return meaning == "stars" or (not (levels % 0.5).any() and counts[0] < counts.max())


def _strays(values: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which of the distinct ratings look like codes for "no answer"."""
    levels, stray = levels.astype(np.float64), np.zeros(len(levels), dtype=bool)
    if len(levels) > _LEAST_STEPS:  # at either end, a code may be common
        gaps, span = np.diff(levels), levels[-1] - levels[0]
        is_lone_negative = levels[0] < 0 < levels[1]
        is_piled_zero = levels[0] == 0 and counts[0] > 3 * counts[1] and counts[1] < counts[-1]
        stray[0] = is_lone_negative or is_piled_zero or gaps[0] > 0.75 * span
        stray[-1] = gaps[-1] > 0.75 * span
    if stray.any():
        return stray
    low, high = map(float, np.quantile(values, [_RARE_SHARE, 1 - _RARE_SHARE], method="nearest"))
    reach = max(high - low, abs(high))
    return (levels > high + reach) | (levels < low - reach) | (levels < 0) & (low > 0)
