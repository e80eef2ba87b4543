"""The benchmark as a whole: which protocols, on which graphs, and the record of it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scipy import sparse

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.crypto.paillier.path import paillier_path
from sparsefed.files import atomic_write
from sparsefed.jobs.bench import graphs, report
from sparsefed.jobs.bench.entries import Entry
from sparsefed.jobs.bench.extrapolate import PROBE_SECONDS, extrapolate
from sparsefed.jobs.bench.measure import measure, unit_seconds
from sparsefed.jobs.bench.report import BenchRow, Network
from sparsefed.party.agreement import spec_for
from sparsefed.party.integer_graph import encoding_for
from sparsefed.party.messages import Job
from sparsefed.protocols import registry
from sparsefed.protocols.forecast import duration, forecast, size
from sparsefed.protocols.spec import ProductSpec
from sparsefed.runs import formats
from sparsefed.runs.folder import open_report_folder
from sparsefed.tracking.run import start_run

log = logging.getLogger(__name__)

REPORT, TABLES = "bench.json", "bench.md"


def make_spec(config: Config, entry: Entry, users: int) -> ProductSpec:
    """The spec that two parties with this config would agree on for the social term."""
    factors = config.model.factors
    room = min(memory.buffer_bytes(config.compute, r, users, factors) for r in memory.PROCESS_BYTES)
    job = Job(
        product="laplacian", factors=factors, epochs=1, may_stop_early=False, buffer_bytes=room
    )
    chosen = {name: getattr(entry, name) for name in ("name", "layout", "retrieval", "epochs")}
    return replace(spec_for(config, users, job, room), **chosen)


def laplacian(config: Config, links: sparse.csr_matrix) -> sparse.csr_array:
    """L in integers, as the social party would make it from these links."""
    return sparse.csr_array(encoding_for(config, "laplacian").matrix(links))


def run_entry(
    config: Config, entry: Entry, links: sparse.csr_matrix, density: float, max_seconds: float
) -> BenchRow:
    """Measure one protocol, or extrapolate where its forecast is above ``max_seconds``."""
    log.info("Measuring `%s`%s.", entry.label, f" at {density:.0%} of the links" * (density < 1))
    links = graphs.thin(links, density, config.seed)
    matrix = laplacian(config, links)
    spec, lengths = make_spec(config, entry, matrix.shape[0]), graphs.row_lengths(matrix)
    expected = forecast(spec, lengths)
    expected_seconds = expected.seconds(memory.cores(), PROBE_SECONDS) if expected else None
    unit = unit_seconds()
    if expected_seconds is not None and expected_seconds > max_seconds:
        measurement, basis = extrapolate(spec, lengths, config.compute, max_seconds)
    else:
        measurement, basis = measure(spec, matrix, config.compute), []
    uses_our_paillier = registry.is_built_in(spec.name) and registry.find(spec).uses_paillier
    return BenchRow(
        protocol=entry.label,
        users=spec.users,
        links=links.nnz,
        factors=spec.factors,
        epochs=spec.epochs,
        density=density,
        measurement=measurement,
        unit_seconds=unit,
        forecast_seconds=expected_seconds,
        forecast_bytes=expected.total.bytes if expected else None,
        basis=basis,
        paillier_path=paillier_path() if uses_our_paillier else None,
    )


def bench(
    config: Config,
    entries: Sequence[Entry],
    links: sparse.csr_matrix,
    *,
    source: str,
    densities: Sequence[float],
    networks: Sequence[Network],
    max_seconds: float,
    out: Path | None,
) -> tuple[list[BenchRow], Path]:
    """Run every entry at every density; write the table, the plots and the MLflow runs."""
    began = time.time()
    with open_report_folder(out, "bench", REPORT) as folder:
        rows = [
            run_entry(config, entry, links, density, max_seconds)
            for density in densities
            for entry in entries
        ]
        # MLflow comes last: its start-up would take a core from the first measurement.
        records = [row.record(networks) for row in rows]
        summary = {"graph": source, "cores": memory.cores(), "rows": records}
        with atomic_write(folder / TABLES) as file:
            file.write(report.tables(rows, networks, source).encode())
        figures = formats.write_json(folder / REPORT, summary)
        files = [figures, folder / TABLES, *report.plot(rows, source, folder)]
        _track(config, rows, networks, source, files, began)
    return rows, folder


def _track(
    config: Config,
    rows: list[BenchRow],
    networks: Sequence[Network],
    source: str,
    files: list[Path],
    began: float,
) -> None:
    name = config.tracking.run_name or f"{source}: bench"
    with start_run(config, name, began=began) as parent:
        parent.config(config)
        for file in files:
            parent.artifact(file)
        for row in rows:
            figures, mark = row.figures(networks), report.MARK * row.extrapolated
            lasted = 0 if row.extrapolated else figures["total_seconds"]
            with start_run(config, row.title, parent=parent, began=time.time() - lasted) as run:
                run.show(
                    protocol=row.protocol,
                    score=f"{mark}{duration(figures['seconds_per_epoch'])} an epoch",
                    traffic=f"{mark}{size(figures['total_bytes'])}",
                )
                run.params(row.settings() | {"graph": source})
                run.tags({"extrapolated": row.extrapolated})
                prefix = "extrapolated_" * row.extrapolated
                run.metrics({prefix + key: value for key, value in figures.items()})
