"""The plateau on which the vectors start. Until they grow, validation stalls or gets worse."""

SPREAD = "vector_spread"  # the figure of an epoch that says how far the vectors have grown
# They start near 0.002. Below the first value, the penalty has removed them for good.
_PLATEAU = (1e-5, 0.25)


def on_plateau(spread: float) -> bool:
    """Whether the vectors are still small."""
    return _PLATEAU[0] < spread < _PLATEAU[1]
