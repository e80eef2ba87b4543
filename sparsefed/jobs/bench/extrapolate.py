"""The cost of a run that would take too long, from smaller runs and counted operations."""

import logging
import math
from dataclasses import replace

import numpy as np

from sparsefed.compute import memory
from sparsefed.config.protocol import ComputeConfig
from sparsefed.jobs.bench import graphs
from sparsefed.jobs.bench.measure import Measurement, Phase, measure
from sparsefed.protocols.cost.counts import Work
from sparsefed.protocols.forecast import Forecast, forecast
from sparsefed.protocols.spec import ProductSpec

log = logging.getLogger(__name__)

PROBE_SECONDS = 0.2  # an extrapolation multiplies each probe's error, so these run longer
TIME_SHARES = (1 / 7, 2 / 7, 4 / 7)  # of the allowed time, for the three smaller runs


def _next_size(known: tuple[int, float], full: tuple[int, float], seconds: float) -> int:
    """The users for a run of about this long, on a power law through two (users, seconds)."""
    if seconds <= known[1] or full[1] <= known[1]:
        return min(known[0] + 1, full[0])
    way = math.log(seconds / known[1]) / math.log(full[1] / known[1])
    return min(max(known[0] + 1, int(known[0] * (full[0] / known[0]) ** way)), full[0])


def extrapolate(
    spec: ProductSpec, lengths: np.ndarray, compute: ComputeConfig, allowed: float
) -> tuple[Measurement, list[dict[str, float]]]:
    """The expected measurement, and the smaller runs that it rests on.

    Wall time is fitted as a line in the counted CPU time, so that start-up is not multiplied.
    Traffic is the counted traffic, and memory the last run's plus the growth of the buffers.
    """
    full = _forecast(spec, lengths)
    runs: list[tuple[Forecast, Measurement]] = []
    end = (spec.users, full.seconds(memory.cores(), PROBE_SECONDS))
    known = (1, end[1] / spec.users)  # at first, take time to be linear; it grows at least so
    for share in TIME_SHARES:
        users = _next_size(known, end, share * allowed)
        log.info("Measuring %s users, to extrapolate.", f"{users:,}")
        small = replace(spec, users=users, max_queries=None)
        matrix = graphs.smaller_matrix(lengths, users)
        runs.append((_forecast(small, graphs.row_lengths(matrix)), measure(small, matrix, compute)))
        known = (users, runs[-1][0].seconds(memory.cores(), PROBE_SECONDS))
    counted = [expected.total.cpu_seconds(PROBE_SECONDS) for expected, _ in runs]
    start_up, slope = _line(counted, [measured.total.seconds for _, measured in runs])
    last_forecast, last = runs[-1]

    def phase(work: Work, rounds: float) -> Phase:
        seconds = start_up + slope * work.cpu_seconds(PROBE_SECONDS)
        return Phase(seconds, work.to_social, work.to_rating, rounds)

    growth = max(0, full.buffer_bytes - last_forecast.buffer_bytes)
    setup, total = phase(full.setup, last.setup.rounds), phase(full.total, last.total.rounds)
    basis = [
        {
            "users": expected.spec.users,
            "seconds": measured.total.seconds,
            "counted_cpu_seconds": cpu,
            "bytes": measured.total.bytes,
            "counted_bytes": expected.total.bytes,
        }
        for cpu, (expected, measured) in zip(counted, runs, strict=True)
    ]
    return Measurement(setup, total, last.peak_bytes + growth), basis


def _forecast(spec: ProductSpec, lengths: np.ndarray) -> Forecast:
    expected = forecast(spec, lengths)
    assert expected is not None  # only a forecast leads to an extrapolation
    return expected


def _line(counted: list[float], measured: list[float]) -> tuple[float, float]:
    """Intercept and slope; a plain ratio where the runs are too alike to tell the two apart."""
    if len(set(counted)) > 1:
        slope, intercept = np.polyfit(counted, measured, 1)
        if slope > 0 and intercept >= 0:
            return float(intercept), float(slope)
    return 0.0, sum(measured) / sum(counted)
