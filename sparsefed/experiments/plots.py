"""Figures that need no screen, and that show any text as it is written."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsefed.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_INCHES = (5.5, 3.8)
DOTS_PER_INCH = 130


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple["Figure", Any]:
    """Return a figure and its axes as ``pyplot.subplots`` does, without pyplot's global state."""
    from matplotlib.figure import Figure

    size = size or (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def save(figure: "Figure", path: Path) -> Path:
    """Write the figure. A dollar sign in an id or a name is never read as a formula."""
    from matplotlib.text import Text
    from matplotlib.ticker import LogFormatter

    # Only the labels of a logarithmic axis are formulas, and matplotlib writes those itself.
    powers = {
        id(label)
        for panel in figure.axes
        for axis in (panel.xaxis, panel.yaxis)
        for minor in (False, True)
        for label in axis.get_ticklabels(minor=minor)
        if isinstance((axis.minor if minor else axis.major).formatter, LogFormatter)
    }
    for text in figure.findobj(Text):
        text.set_parse_math(id(text) in powers)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lstrip("."), dpi=DOTS_PER_INCH)
    return path


def plot_curves(history: Mapping[str, Sequence[float]], path: Path) -> Path:
    """Draw a training's scores, seconds and traffic against its epochs."""
    from matplotlib.ticker import MaxNLocator

    scores = [name for name in history if name.startswith(("train_", "validation_"))]
    measures = dict.fromkeys(name.split("_", 1)[1] for name in scores)
    panels = {m: [name for name in scores if name.split("_", 1)[1] == m] for m in measures}
    panels["seconds"] = ["seconds", "secure_seconds"]
    if any(history["sent_bytes"]):
        panels["bytes"] = ["sent_bytes", "received_bytes"]
    figure, axes = new_figure(1, len(panels), squeeze=False)
    for panel, (unit, names) in zip(axes[0], panels.items(), strict=True):
        for name in names:
            panel.plot(range(1, len(history[name]) + 1), history[name], marker=".", label=name)
        panel.set(xlabel="epoch", ylabel=unit)
        if unit == "bytes":  # an epoch that waits for preparation dwarfs the others
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(frameon=False)
    return save(figure, path)
