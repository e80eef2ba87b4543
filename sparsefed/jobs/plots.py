"""Draws figures into files, with no screen, and a training's curves."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsefed.compute.memory import MB
from sparsefed.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_INCHES = (5.5, 3.8)
DOTS_PER_INCH = 130
_COSTS = {
    "seconds so far": (1, {"in all": "seconds", "in the protocol": "secure_seconds"}),
    "MB so far": (MB, {"sent": "sent_bytes", "received": "received_bytes"}),
}


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple["Figure", Any]:
    """Return a figure and its axes as ``pyplot.subplots`` does, without pyplot's global state."""
    from matplotlib.figure import Figure

    size = size or (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = Figure(figsize=size, layout=None if "gridspec_kw" in options else "constrained")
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
    return _write(figure, path)


def _write(figure: "Figure", path: Path) -> Path:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lstrip("."), dpi=DOTS_PER_INCH)
    return path


def mark_kept_epoch(
    panel: Any, values: Sequence[float], best_epoch: int, blended: float | None
) -> None:
    """Ring the kept epoch on a curve of ``values``, and star the score after any blend."""
    kept = values[best_epoch - 1]
    marks = {"color": "black", "linestyle": "none", "markersize": 9, "zorder": 3}
    panel.plot(best_epoch, kept, marker="o", fillstyle="none", label="kept epoch", **marks)
    if blended is not None:
        panel.vlines(best_epoch, kept, blended, color="black", linestyle=":")
        panel.plot(best_epoch, blended, marker="*", label="after the blend", **marks)


def plot_curves(
    history: Mapping[str, Sequence[float]],
    path: Path,
    best_epoch: int | None = None,
    blended_rmse: float | None = None,
) -> Path:
    """Draw a training's scores against its epochs, and its seconds and traffic so far.

    ``blended_rmse`` is the validation RMSE after the blend, if that changed the model.
    """
    panels: dict[str, dict[str, Sequence[float]]] = {}
    for name, values in history.items():
        part, _, measure = name.partition("_")
        if part in ("train", "validation"):
            panels.setdefault(measure.replace("rmse", "RMSE"), {})[part] = values
    for title, (unit, curves) in _COSTS.items():
        for label, name in curves.items():
            if any(history[name]):
                totals = [total / unit for total in accumulate(history[name])]
                panels.setdefault(title, {})[label] = totals
    with _without_garbage_collection():
        from matplotlib.ticker import MaxNLocator

        # Every training waits for this figure. Fitting the margins to the text would double that.
        margins = {"left": 0.13 / len(panels), "right": 0.99, "bottom": 0.13, "top": 0.9}
        figure, axes = new_figure(1, len(panels), squeeze=False, gridspec_kw=margins)
        for panel, (title, lines) in zip(axes[0], panels.items(), strict=True):
            for label, values in lines.items():
                panel.plot(range(1, len(values) + 1), values, marker=".", label=label)
            if best_epoch and "validation" in lines:
                mark_kept_epoch(panel, lines["validation"], best_epoch, blended_rmse)
            panel.set_title(title, y=1.0)
            panel.set_xlabel("epoch, without the set-up" if title in _COSTS else "epoch")
            panel.xaxis.set_label_coords(0.5, -0.1)
            panel.xaxis.set_major_locator(
                MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            )
            panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            if title in _COSTS:
                panel.set_ylim(0, 1.3 * panel.get_ylim()[1])  # room for the legend
            panel.legend(frameon=False)
        return _write(figure, path)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which would walk all of torch's objects during a large import."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
