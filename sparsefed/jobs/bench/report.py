"""A benchmark's results as figures, tables and plots. What was extrapolated is always marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparsefed.crypto.paillier.path import GMP, LANES
from sparsefed.errors import ConfigError
from sparsefed.jobs import plots
from sparsefed.jobs.bench.measure import Measurement, Phase
from sparsefed.protocols.forecast import duration, size, three_digits

MARK = "≈"
PART_KEYS = {"UD": "ud", "USᵀ": "ust"}
PAILLIER_PATHS = {LANES: "in AVX-512 IFMA lanes", GMP: "by GMP, without vector lanes"}
PLOTTED = {
    "seconds_per_epoch": "seconds an epoch",
    "bytes_per_epoch": "bytes an epoch",
    "peak_bytes": "peak memory, bytes",
}


@dataclass(frozen=True)
class Network:
    """A line between the parties, whose delay is added by calculation."""

    name: str
    megabits: float
    round_trip_ms: float

    @classmethod
    def parse(cls, name: str, text: str) -> "Network":
        try:
            megabits, round_trip = map(float, text.split(","))
        except ValueError:
            megabits = round_trip = -1
        if not (megabits > 0 and round_trip >= 0):
            raise ConfigError(f"--{name}: write megabits a second and round trip in ms, as 100,40.")
        return cls(name, megabits, round_trip)

    def added_seconds(self, phase: Phase) -> float:
        """The line's own time, as if none of it overlapped with computing."""
        return 8e-6 * phase.bytes / self.megabits + phase.rounds * self.round_trip_ms / 2000

    def __str__(self) -> str:
        return f"{self.name.upper()} is {self.megabits:g} Mbit/s, {self.round_trip_ms:g} ms"


@dataclass(frozen=True)
class BenchRow:
    """One protocol's result on one graph."""

    protocol: str
    users: int
    links: int
    factors: int
    epochs: int
    density: float
    measurement: Measurement
    unit_seconds: float
    forecast_seconds: float | None  # None for a protocol that does not count its costs
    forecast_bytes: float | None
    basis: list[dict[str, float]]  # the smaller runs behind an extrapolation
    paillier_path: str | None = None  # "lanes" or "gmp", where our Paillier code did the work

    @property
    def extrapolated(self) -> bool:
        return bool(self.basis)

    @property
    def title(self) -> str:
        thinned = f" at {self.density:.0%}" * (self.density < 1)
        return self.protocol + thinned + " (extrapolated)" * self.extrapolated

    def settings(self) -> dict[str, Any]:
        names = ("protocol", "users", "links", "factors", "epochs", "density")
        path = {"paillier_path": self.paillier_path} if self.paillier_path else {}
        return {name: getattr(self, name) for name in names} | path

    def figures(self, networks: Sequence[Network] = ()) -> dict[str, float]:
        """``*_per_epoch`` includes set-up; ``epoch_*`` is one epoch after set-up."""
        measured, epochs = self.measurement, self.epochs
        setup, total = measured.setup, measured.total
        figures = {
            "seconds_per_epoch": total.seconds / epochs,
            "units_per_epoch": total.seconds / epochs / self.unit_seconds,
            "bytes_per_epoch": total.bytes / epochs,
            "peak_bytes": measured.peak_bytes,
            "total_seconds": total.seconds,
            "total_bytes": total.bytes,
            "unit_seconds": self.unit_seconds,
        }
        if self.forecast_seconds is not None and self.forecast_bytes is not None:
            figures["forecast_seconds"] = self.forecast_seconds
            figures["forecast_bytes"] = self.forecast_bytes
        for name in ("seconds", "to_social", "to_rating", "rounds"):
            figures[f"setup_{name}"] = getattr(setup, name)
            figures[f"epoch_{name}"] = (getattr(total, name) - getattr(setup, name)) / epochs
        for role, peak in measured.party_peak_bytes.items():
            figures[f"{role}_peak_bytes"] = peak
        for part, cost in total.parts.items():
            figures[f"{PART_KEYS[part]}_seconds_per_epoch"] = cost["seconds"] / epochs
            figures[f"{PART_KEYS[part]}_bytes_per_epoch"] = cost["bytes"] / epochs
        for network in networks:
            figures[f"{network.name}_seconds_per_epoch"] = network.added_seconds(total) / epochs
        return figures

    def record(self, networks: Sequence[Network]) -> dict[str, Any]:
        marks = {"extrapolated": self.extrapolated, "measured_sizes": self.basis}
        return self.settings() | marks | self.figures(networks)


def _table(rows: Sequence[BenchRow], networks: Sequence[Network], columns: dict[str, str]) -> str:
    """A Markdown table of the rows that have these figures."""
    lines = [["Protocol", "Epochs", *columns]]
    for row in rows:
        figures = row.figures(networks)
        if all(key in figures for key in columns.values()):
            cells = [MARK * row.extrapolated + _cell(key, figures[key]) for key in columns.values()]
            lines.append([row.title.removesuffix(" (extrapolated)"), str(row.epochs), *cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = (" | ".join(map(str.ljust, line, widths)) for line in lines)
    return "\n".join(f"| {line} |" for line in padded)


def _cell(key: str, value: float) -> str:
    if "seconds" in key:
        return duration(value)
    return size(value) if "bytes" in key or "_to_" in key else three_digits(value)


def tables(rows: Sequence[BenchRow], networks: Sequence[Network], source: str) -> str:
    """The whole report, as Markdown."""
    overall = {"Time": "seconds", "Units": "units", "Traffic": "bytes"}
    overall |= {f"+{network.name.upper()}": f"{network.name}_seconds" for network in networks}
    overall = {title: f"{key}_per_epoch" for title, key in overall.items()}
    split = {"time": "seconds", "to social": "to_social", "to rating": "to_rating"}
    phases = {
        f"{phase} {title}": f"{prefix}_{key}"
        for phase, prefix in (("Set-up", "setup"), ("Epoch", "epoch"))
        for title, key in (split | {"rounds": "rounds"}).items()
    }
    parts = {
        f"{part} {title}": f"{prefix}_{key}_per_epoch"
        for part, prefix in PART_KEYS.items()
        for title, key in (("time", "seconds"), ("traffic", "bytes"))
    }
    full = max(rows, key=lambda row: row.links)
    sections = [
        f"{source}: {full.users:,} users, {full.links:,} links, {full.factors} factors.",
        "One epoch, set-up included:",
        _table(rows, networks, overall | {"Peak memory": "peak_bytes"}),
        "Set-up, and one epoch after it:",
        _table(rows, networks, phases),
    ]
    if any(row.measurement.total.parts for row in rows):
        sections += ["The two parts of one epoch, set-up included:", _table(rows, networks, parts)]
    notes = [
        f"A unit is one SEAL public-key encryption at N = 8192: {duration(full.unit_seconds)}.",
        "Every measured run matched the clear product.",
        f"The network times are computed, not measured: {'; '.join(map(str, networks))}.",
    ]
    for path in sorted({row.paillier_path for row in rows if row.paillier_path}):
        notes.append(f"Paillier was computed {PAILLIER_PATHS[path]}.")
    for row in rows:
        if users := ", ".join(f"{run['users']:,}" for run in row.basis):
            notes.append(f"{MARK} {row.title}: from counted operations and runs of {users} users.")
    return "\n\n".join([*sections, "\n".join(notes)]) + "\n"


def plot(rows: Sequence[BenchRow], source: str, folder: Path) -> list[Path]:
    """Draw the costs side by side, and against the density where several were measured."""
    densest = max(row.density for row in rows)
    figures = {"costs.png": _bars([row for row in rows if row.density == densest])}
    if any(row.density < densest for row in rows):
        figures["density.png"] = _sweep(rows)
    for figure in figures.values():
        figure.suptitle(f"{source}, set-up included")
    return [plots.save(figure, folder / name) for name, figure in figures.items()]


def _scale(key: str) -> str:
    return "linear" if key == "peak_bytes" else "log"


def _bars(rows: Sequence[BenchRow]) -> Any:
    figure, axes = plots.new_figure(1, len(PLOTTED), sharey=True)
    for panel, (key, label) in zip(axes, PLOTTED.items(), strict=True):
        for at, row in enumerate(rows):
            value, hatch = row.figures()[key], "//" * row.extrapolated
            bar = panel.barh(at, value, color="C0", hatch=hatch, edgecolor="white")
            panel.bar_label(bar, [MARK * row.extrapolated + _cell(key, value)], padding=3)
        panel.set(xlabel=label, xscale=_scale(key))
        panel.margins(x=0.2)
    axes[0].set_yticks(range(len(rows)), [row.title for row in rows])
    axes[0].invert_yaxis()
    return figure


def _sweep(rows: Sequence[BenchRow]) -> Any:
    figure, axes = plots.new_figure(1, len(PLOTTED))
    for panel, (key, label) in zip(axes, PLOTTED.items(), strict=True):
        for protocol, epochs in dict.fromkeys((row.protocol, row.epochs) for row in rows):
            own = [row for row in rows if (row.protocol, row.epochs) == (protocol, epochs)]
            guessed = any(row.extrapolated for row in own)
            points = sorted((100 * row.density, row.figures()[key]) for row in own)
            name = protocol + " (extrapolated)" * guessed
            panel.plot(*zip(*points, strict=True), "o--" if guessed else "o-", label=name)
        panel.set(xlabel="share of the links kept, %", ylabel=label, yscale=_scale(key))
    axes[0].legend(frameon=False)
    return figure
