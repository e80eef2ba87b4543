"""The figures of a comparison."""

from pathlib import Path

from sparsefed.jobs.compare.report import LABELS, MEAN, SHUFFLED, Comparison
from sparsefed.jobs.plots import new_figure, save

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
