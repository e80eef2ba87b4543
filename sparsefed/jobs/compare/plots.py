"""The figures of a comparison."""

from pathlib import Path
from typing import Any

from sparsefed.compute.memory import MB
from sparsefed.jobs.compare.paper_table import PaperTable, mean_cost
from sparsefed.jobs.compare.report import LABELS, MEAN, SHUFFLED, Comparison
from sparsefed.jobs.plots import mark_kept_epoch, new_figure, save
from sparsefed.tracking.curves import scores_of
from sparsefed.tracking.runs_table import PLAIN_MF

ACCENT, MUTED = "tab:blue", "tab:gray"


def plot_models(comparison: Comparison, path: Path) -> Path:
    """Each model's mean, with a small mark for each seed, in a panel for each RMSE and NDCG."""
    grid = [[m for m in comparison.columns if measure in m] for measure in ("rmse", "ndcg")]
    grid = [metrics for metrics in grid if metrics]
    # The mean rating lies so far out that it would squeeze the models into one spot.
    rows = [row for row in comparison.rows if row.name != MEAN]
    if max(map(len, grid)) == 1:
        grid = [[metric for (metric,) in grid]]
    size = (2.5 + 3.5 * len(grid[0]), 0.6 + len(grid) * (0.9 + 0.3 * len(rows)))
    figure, axes = new_figure(len(grid), max(map(len, grid)), size, squeeze=False, sharey=True)
    for panels, metrics in zip(axes, grid, strict=True):
        for panel, metric in zip(panels, metrics, strict=False):
            for place, row in enumerate(rows):
                if len(values := row.values(metric)):
                    colour = ACCENT if row.uses_links and row.name != SHUFFLED else MUTED
                    panel.plot(values, [place] * len(values), "|", color=colour, markersize=12)
                    panel.plot(row.mean(metric), place, "o", color=colour)
            better = "lower" if "rmse" in metric else "higher"
            panel.set_xlabel(f"{LABELS[metric]} ({better} is better)")
            panel.locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(range(len(rows)), [row.name for row in rows])
    axes[0, 0].set_ylim(len(rows) - 0.5, -0.5)
    marks = f"\nA dot is the mean, and a mark one {comparison.unit}." * (len(comparison.seeds) > 1)
    figure.suptitle(f"{comparison.answer}.{marks}")
    return save(figure, path)


def plot_epsilons(comparison: Comparison, path: Path) -> Path:
    """NDCG against epsilon, with the other models as levels. Tallies hardly move RMSE."""
    lists = [metric for metric in comparison.columns if "ndcg" in metric]
    metric = comparison.headline if comparison.headline in lists else lists[-1]
    private = [row for row in comparison.rows if row.epsilon is not None]
    epsilons = [row.epsilon for row in private]
    figure, panel = new_figure(size=(7.5, 4.0))
    panel.errorbar(
        epsilons,
        [row.mean(metric) for row in private],
        [row.spread(metric) for row in private],
        marker="o",
        capsize=3,
        label="private release",
    )
    levels = [row for row in comparison.rows if row.epsilon is None and len(row.values(metric))]
    for number, row in enumerate(levels, start=1):
        dashes = (3 * number, (4, 1 + number))  # so that equal levels all stay visible
        panel.axhline(row.mean(metric), color=f"C{number}", linestyle=dashes, label=row.name)
    panel.set(xscale="log", xlabel="ε (smaller is more private)", ylabel=LABELS[metric])
    panel.set_xticks(epsilons, [f"{epsilon:g}" for epsilon in epsilons])
    panel.minorticks_off()
    figure.legend(loc="outside right upper", frameon=False)
    return save(figure, path)


def plot_protocols(table: PaperTable, path: Path) -> Path:
    """Each line's validation curve on the first split, and each protocol's seconds and traffic."""
    figure, (curves, seconds, traffic) = new_figure(1, 3, (12.0, 4.0), width_ratios=[2.2, 1, 1])
    _draw_curves(curves, table)
    names = list(table.secure)
    costs = [mean_cost(trainings) for trainings in table.secure.values()]
    _draw_costs(seconds, names, [(cost.setup_seconds, cost.secure_seconds) for cost in costs])
    _draw_costs(traffic, names, [(cost.setup_bytes / MB, cost.total_bytes / MB) for cost in costs])
    seconds.set_title("secure seconds")
    traffic.set_title("traffic, MB")
    traffic.legend(frameon=False, ncols=2, loc="upper center", columnspacing=1)
    return save(figure, path)


def _draw_curves(panel: Any, table: PaperTable) -> None:
    firsts = {name: trainings[0] for name, trainings in table.lines.items()}
    scores = scores_of(firsts[PLAIN_MF].history[0])
    watched = ("validation_rmse", "validation_margin", "train_rmse", "train_loss")
    metric = next(name for name in watched if name in scores)
    for place, (name, training) in enumerate(firsts.items()):
        values = [epoch[metric] for epoch in training.history]
        # The social model's curves coincide, so each is drawn narrower than the one before.
        style = {"linewidth": 1.5 + 3 * (len(firsts) - 2 - place), "color": f"C{place}"}
        if name == PLAIN_MF:
            style = {"linewidth": 1.5, "color": MUTED}
        panel.plot(range(1, len(values) + 1), values, label=name, **style)
        mark_kept_epoch(panel, values, training.best_epoch, training.blended_rmse)
    title = metric.replace("_", " ").replace("rmse", "RMSE")
    panel.set(title=title, xlabel="epoch")
    panel.locator_params(axis="x", integer=True)
    handles = dict(zip(*reversed(panel.get_legend_handles_labels()), strict=True))
    labels = sorted(handles, key=lambda label: label not in firsts)  # each mark once, and last
    panel.legend([handles[label] for label in labels], labels, frameon=False)


def _draw_costs(panel: Any, names: list[str], setups_and_totals: list[tuple[float, float]]) -> None:
    setups = [setup for setup, _ in setups_and_totals]
    products = [total - setup for setup, total in setups_and_totals]
    panel.bar(names, setups, color=MUTED, label="set-up")
    tops = panel.bar(names, products, bottom=setups, color=ACCENT, label="products")
    panel.bar_label(tops, [f"{total:,.1f}" for _, total in setups_and_totals])
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])  # room for the legend
