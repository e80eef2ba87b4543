"""What a finished run should warn of, and the settings that mend it.

Advice must help when it is followed. So it is one of three: more epochs while the score still
improves, the blend, which keeps only what validates, or the settings that a training would choose.
"""

from collections.abc import Mapping, Sequence

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.blend.evidence import can_blend
from sparsefed.model.defaults.settings import without
from sparsefed.model.fitting.plateau import SPREAD, on_plateau
from sparsefed.model.modes import mode_of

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
    dataset: Dataset | None = None,
) -> list[str]:
    """The warnings for a run with each epoch's figures, ``evaluate``'s and ``baselines``'.

    The baselines are of the test part, or of the validation part where there is no test part.
    ``trust`` is that of a private release's decoder. Without ``dataset``, no settings are named.
    """
    part = "test" if any(name.startswith("test_") for name in metrics) else "validation"
    scores = {k.removeprefix(f"{part}_"): v for k, v in metrics.items() if k.startswith(part)}
    scores |= baselines
    explicit = config.model.feedback == "explicit"
    beaten = _ratings(config, part, scores, history) if explicit else _lists(part, scores)
    if beaten and dataset is not None:
        beaten += " " + _better_settings(config, dataset)
    return [text for text in (_unfinished(config, history), beaten, _tallies(trust)) if text]


def _better_settings(config: Config, dataset: Dataset) -> str:
    """What to set, for a model that lost to a baseline."""
    blending = mode_of(load_config(config, {"model.blend": True})).resolved(dataset)
    could_blend = not config.model.blend and can_blend(blending, dataset)
    if config.model.feedback == "explicit" and could_blend:
        return "Set model.blend=true, which corrects the model by what it gets wrong on validation."
    if changes := _changes_to_chosen(config, dataset):
        return f"The settings that sparsefed would choose for this data are: {' '.join(changes)}"
    return "These are the settings that suit its size, so the data may hold too little to learn."


def _changes_to_chosen(config: Config, dataset: Dataset) -> list[str]:
    """The overrides that turn ``config`` into one whose ``CHOSEN_KEYS`` were all left out."""
    mode = mode_of(without(config, *CHOSEN_KEYS))
    chosen, used = flatten(mode.resolved(dataset)), flatten(config)
    idle = [] if mode.has_social_term else ["model.alpha", "train.refresh"]
    idle += ["train.learning_rate"] if chosen["train.optimizer"] == "als" else []
    changed = [key for key in CHOSEN_KEYS if chosen[key] != used[key] and key not in idle]
    return [f"{key}={str(chosen[key]).lower()}" for key in changed]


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
    # A score that is only recovering may never pass the kept epoch's.
    is_best = all(sign * last <= sign * epoch[name] for epoch in history)
    if not is_best or sign * (before - last) <= share * abs(before):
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
    text = f"The {part} RMSE, {rmse:.4f}, is worse than that of {' and of '.join(beaten)}."
    if not model.biases and on_plateau(history[-1].get(SPREAD, 1)):
        text += (
            f" After {len(history)} epochs the vectors were still on the plateau where they start, "
            "too small to tell tastes apart."
        )
    return text


def _lists(part: str, scores: Mapping[str, float]) -> str | None:
    # Users with no history may get popularity's own list, so only the others are judged.
    group = "history_" if "history_ndcg_at_10" in scores else ""
    ours, popular = (scores.get(f"{group}{by}ndcg_at_10") for by in ("", "popularity_"))
    if ours is None or popular is None or round(ours, 4) >= round(popular, 4):
        return None
    return (
        f"The {part} NDCG@10 of users with a history, {ours:.4f}, is worse than that of the most "
        f"popular items ({popular:.4f})."
    )
