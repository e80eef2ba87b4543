"""What a finished job prints: how good, against what, at what cost, and what it gave away."""

import shlex
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparsefed.config.schema import Config
    from sparsefed.model.modes import Mode
    from sparsefed.runs.result import Result

MB = 1e6


def summary(result: "Result", config: "Config") -> str:
    from sparsefed.data.sets.demo import DEMO_DIR
    from sparsefed.model.modes import mode_of

    sizes = ", ".join(f"{count:,} {name}" for name, count in result.data.items())
    rows = {"run": str(result.folder)}
    rows["data"] = sizes + (" (synthetic)" if config.data.dir == DEMO_DIR else "")
    rows |= dict(_scores(result, config))
    rows["epochs"] = f"{result.cost['epochs']} (the model is from epoch {result.best_epoch})"
    mode = mode_of(config)
    rows["cost"] = _cost(result, mode)
    rows["privacy"] = mode.describe_privacy(result.privacy)
    if friends := mode.describe_friends(result.privacy):
        rows["friends"] = friends
    folder = shlex.quote(str(result.folder))
    rows["next"] = f"sparsefed predict {folder} PAIRS"
    if config.model.feedback == "implicit":
        rows["next"] = f"sparsefed recommend {folder} --user ID"
    if result.mlflow_run_id:
        rows[""] = ui_command(config)
    return table(rows)


def table(rows: Mapping[str, str]) -> str:
    width = max(map(len, rows))
    return "".join(f"{name:<{width}}  {value}\n" for name, value in rows.items())


def budget_left(epsilon_left: float | None) -> str:
    from sparsefed.model.modes import tallies

    return tallies.budget_left(epsilon_left)


def _scores(result: "Result", config: "Config") -> Iterator[tuple[str, str]]:
    found = {name: value for name, value in result.metrics.items() if value is not None}
    part = "test" if any(name.startswith("test_") for name in found) else "validation"
    # Unless users were held out whole, the few who happen to have no history make a poor sample.
    groups = {"": part} | ({"new_": "new users'"} if config.split.new_users else {})
    for group, label in groups.items():
        prefix = f"{part}_{group}"
        if f"{prefix}rmse" in found:
            text = f"{found[f'{prefix}rmse']:.4f}"
            if (others := result.baselines) and prefix == "test_":
                text += f" (biases alone {others['biases_rmse']:.4f}, "
                text += f"the mean {others['mean_rmse']:.4f}; lower is better)"
            yield f"{label} RMSE", text
        elif f"{prefix}ndcg_at_10" in found:
            ours, popular = (found[f"{prefix}{by}ndcg_at_10"] for by in ("", "popularity_"))
            yield f"{label} NDCG@10", f"{ours:.4f} (popularity {popular:.4f}; higher is better)"
    if not found:
        yield "score", "none, as nothing was held out"


def _cost(result: "Result", mode: "Mode") -> str:
    cost = result.cost
    text = f"{cost['seconds']:.1f} s"
    if not cost["total_bytes"]:
        return text
    work = mode.describe_work(int(cost.get("products", 0)))
    secure = f"{cost['secure_seconds']:.1f} s and {cost['total_bytes'] / MB:,.1f} MB"
    return f"{text}, with {secure} for {work}"


def ui_command(config: "Config") -> str:
    """The command that, in this shell, shows the runs made with ``config``."""
    from sparsefed.config.redaction import public_uri

    words, (uri, experiment) = ["sparsefed", "ui"], chosen_store(None, None)
    if config.tracking.uri not in (None, uri):
        words += ["--uri", public_uri(config.tracking.uri)]
    if config.tracking.experiment != experiment:
        words += ["--experiment", config.tracking.experiment]
    return shlex.join(words)


def chosen_store(uri: str | None, experiment: str | None) -> tuple[str, str]:
    """Return the URI and the experiment, with MLflow's variables or our defaults for a None."""
    from sparsefed.config.tracking import TrackingConfig

    silent = TrackingConfig()
    return uri or str(silent.uri), experiment or silent.experiment
