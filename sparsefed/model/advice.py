"""What a finished run should warn of, and the key that mends it."""

from collections.abc import Mapping, Sequence

from sparsefed.config.schema import Config

SPREAD = "vector_spread"  # the figure of an epoch that says how far the vectors have grown
# They start near 0.002. Below the first value, the penalty has removed them for good.
_PLATEAU = (1e-5, 0.25)

# The figure that each kind of run watches, whether it should fall (1) or rise (-1), and the share
# by which it must move in the last tenth of the epochs to count as still improving.
_WATCHED = {
    "validation_rmse": (1, 0.001),
    "validation_margin": (-1, 0.005),
    "train_rmse": (1, 0.02),
    "train_loss": (1, 0.02),
}
# Where the vectors find nothing, a model with biases equals biases alone up to this share.
_TIE = 0.003
_LITTLE_TRUST = 0.25  # shuffled tallies get about 0.1, and those of a useful graph about 1


def advice(
    config: Config,
    history: Sequence[Mapping[str, float]],
    metrics: Mapping[str, float],
    baselines: Mapping[str, float],
    trust: float = 1.0,
) -> list[str]:
    """The warnings for a run with each epoch's figures, ``evaluate``'s and ``baselines``'.

    The baselines are of the test part, or of the validation part where there is no test part.
    ``trust`` is that of a private release's decoder.
    """
    part = "test" if any(name.startswith("test_") for name in metrics) else "validation"
    scores = {k.removeprefix(f"{part}_"): v for k, v in metrics.items() if k.startswith(part)}
    scores |= baselines
    explicit = config.model.feedback == "explicit"
    beaten = _ratings(config, part, scores, history) if explicit else _lists(config, part, scores)
    return [text for text in (_unfinished(config, history), beaten, _tallies(trust)) if text]


def on_plateau(spread: float) -> bool:
    """Whether the vectors are still small. Until they grow, validation stalls or gets worse."""
    return _PLATEAU[0] < spread < _PLATEAU[1]


def _tallies(trust: float) -> str | None:
    if trust >= _LITTLE_TRUST:
        return None
    return (
        "The tallies do not predict the tastes of users with a history, so new users get about "
        "the popular items. Either friends here share little taste, or the parties' ids differ."
    )


def _unfinished(config: Config, history: Sequence[Mapping[str, float]]) -> str | None:
    epochs = len(history)
    if epochs < max(config.train.epochs, 2):
        return None
    name = next(name for name in _WATCHED if name in history[-1])
    sign, share = _WATCHED[name]
    span = max(epochs // 10, 1)
    before, last = history[-1 - span][name], history[-1][name]
    if sign * (before - last) <= share * abs(before):
        return None
    return (
        f"Training was still improving when it reached train.epochs={epochs}: {name} went from "
        f"{before:.4f} to {last:.4f} since epoch {epochs - span}. Raise train.epochs, to "
        f"{2 * epochs} say; --resume goes on from here."
    )


def _ratings(
    config: Config, part: str, scores: Mapping[str, float], history: Sequence[Mapping[str, float]]
) -> str | None:
    if "rmse" not in scores or "biases_rmse" not in scores:
        return None
    rmse, model = scores["rmse"], config.model
    rivals = {"the mean rating": "mean_rmse", "user and item biases alone": "biases_rmse"}
    slack = 1 + _TIE * model.biases
    beaten = [
        f"{name} ({scores[key]:.4f})"
        for name, key in rivals.items()
        if round(rmse, 4) > round(scores[key] * slack, 4)
    ]
    if not beaten:
        return None
    mend = "Set model.biases=true."
    if model.biases:
        mend = (
            f"Raise model.beta from {model.beta:g} if the model overfits, or train.epochs if it "
            "has not settled. `sparsefed tune` searches for the settings."
        )
    elif on_plateau(history[-1].get(SPREAD, 1)):
        longer = (
            "Raise train.epochs" if config.train.past_plateau else "Set train.past_plateau=true"
        )
        mend = (
            f"After {len(history)} epochs the vectors were still on the plateau where they start, "
            f"too small to tell tastes apart. {longer}, or set model.biases=true."
        )
    return f"The {part} RMSE, {rmse:.4f}, is worse than that of {' and of '.join(beaten)}. {mend}"


def _lists(config: Config, part: str, scores: Mapping[str, float]) -> str | None:
    # Users with no history may get popularity's own list, so only the others are judged.
    group = "history_" if "history_ndcg_at_10" in scores else ""
    ours, popular = (scores.get(f"{group}{by}ndcg_at_10") for by in ("", "popularity_"))
    if ours is None or popular is None or round(ours, 4) >= round(popular, 4):
        return None
    return (
        f"The {part} NDCG@10 of users with a history, {ours:.4f}, is worse than that of the most "
        f"popular items ({popular:.4f}). Lower model.factors from {config.model.factors} or change "
        f"model.beta from {config.model.beta:g}. `sparsefed tune` searches for both."
    )
