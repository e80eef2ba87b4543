import json

import numpy as np
import pytest
from typer.testing import CliRunner

from sparsefed.cli.main import app
from sparsefed.config.load import load_config
from sparsefed.crypto.paillier import path as paillier
from sparsefed.errors import ConfigError, SparsefedError
from sparsefed.jobs.bench import extrapolate, graphs, measure, party_process, report, run
from sparsefed.jobs.bench.entries import Entry, parse_list

CONFIG = load_config("demo", ["compute.workers=1"])


def bench(folder, *arguments):
    fixed = ["bench", "demo", "tracking.uri=null", "compute.workers=1", "--out", str(folder)]
    outcome = CliRunner().invoke(app, [*fixed, *arguments])
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout, json.loads((folder / "bench.json").read_text())["rows"]


def test_a_measured_run_matches_the_cost_models_traffic(tmp_path):
    text, rows = bench(tmp_path, "--users", "40", "--protocols", "prepared:3,ins/paper")
    assert [(row["protocol"], row["epochs"]) for row in rows] == [("prepared", 3), ("ins/paper", 1)]
    for row in rows:
        assert not row["extrapolated"]
        assert row["total_bytes"] == pytest.approx(row["forecast_bytes"], rel=0.02)
        assert row["peak_bytes"] > 0 and row["wan_seconds_per_epoch"] > row["lan_seconds_per_epoch"]
    parts = rows[1]["ud_bytes_per_epoch"] + rows[1]["ust_bytes_per_epoch"]
    assert parts == pytest.approx(rows[1]["total_bytes"], rel=0.05)
    assert report.MARK not in text and "USᵀ traffic" in text
    assert (tmp_path / "bench.md").read_text() == text and (tmp_path / "costs.png").exists()


def test_an_extrapolated_figure_is_marked_everywhere(tmp_path):
    options = ["--shape", "librarything", "--protocols", "plain:2", "--max-seconds", "0"]
    text, (row,) = bench(tmp_path, *options)
    assert row["extrapolated"] and [size["users"] for size in row["measured_sizes"]] == [2, 3, 4]
    assert row["users"] == 15_039 and row["total_bytes"] == row["forecast_bytes"]
    lines = [line for line in text.splitlines() if line.startswith("| plain")]
    cells = [cell.strip() for line in lines for cell in line.split("|")[3:-1]]
    assert cells and all(cell.startswith(report.MARK) for cell in cells)


def test_a_sweep_thins_the_links_and_plots_them(tmp_path):
    links = graphs.load_graph(CONFIG, None, None, 1)
    phase, rows = measure.Phase(1, 10, 10, 1), []
    for density in (0.2, 1):
        thinned = graphs.thin(links, density, seed=0)
        assert thinned.nnz == pytest.approx(density * links.nnz, abs=1)
        assert (thinned > links).nnz == 0
        measured = measure.Measurement(phase, phase, 5)
        rows.append(report.BenchRow("sen", 9, thinned.nnz, 2, 1, density, measured, 1, 1, 1, []))
    assert [path.name for path in report.plot(rows, "demo", tmp_path)] == [
        "costs.png",
        "density.png",
    ]


def test_a_wrong_product_fails_the_benchmark(monkeypatch):
    matrix = graphs.smaller_matrix(np.array([2, 2, 2]), 4)
    spec = run.make_spec(CONFIG, Entry.parse("plain:1", CONFIG, None), 4)
    monkeypatch.setattr(party_process, "inputs", lambda spec: [np.ones(spec.shape, np.int64)])
    with pytest.raises(SparsefedError, match="do not add up"):
        measure.measure(spec, matrix, CONFIG.compute)


def test_the_fitted_line_does_not_multiply_start_up():
    assert extrapolate._line([1, 2, 4], [3.5, 4, 5]) == pytest.approx((3, 0.5))
    assert extrapolate._line([2, 2, 2], [1, 1, 1]) == (0, 0.5)


@pytest.mark.parametrize(
    "text", ["fast", "prepared/paper", "ins/pir", "sen:0", "sen:x", "", "sen/pir/auto"]
)
def test_an_unreadable_protocol_is_refused(text):
    with pytest.raises(ConfigError, match="--protocols"):
        Entry.parse(text, CONFIG, None)


def test_all_is_every_protocol_and_variant_with_the_baselines_last():
    listed = [(entry.label, entry.epochs) for entry in parse_list("all", CONFIG, None)]
    assert listed[:4] == [("ins", 30), ("plain", 100), ("prepared", 100), ("sen", 1)]
    slow = ["ins/paper", "sen/paper", "sen/pir", "nospa", "s3rec-ins", "s3rec-sen"]
    assert listed[4:] == [(label, 1) for label in slow]
    assert Entry.parse("sen/download/paper:2", CONFIG, 5) == Entry(
        "sen/download/paper", "sen", "paper", "download", 2
    )


def test_the_report_says_how_paillier_was_computed(tmp_path, monkeypatch):
    monkeypatch.setenv(paillier.VARIABLE, paillier.GMP)
    small = ["protocol.insecure_test_paillier_bits=640", "--users", "5"]
    text, (sen, plain) = bench(tmp_path, *small, "--protocols", "sen,plain:1")
    assert sen["paillier_path"] == "gmp" and "paillier_path" not in plain
    assert "Paillier was computed by GMP" in text


def test_a_network_adds_transfer_time_and_half_a_round_trip_for_each_turn():
    network = report.Network.parse("wan", "100,40")
    assert network.added_seconds(measure.Phase(0, 10e6, 15e6, 10)) == pytest.approx(2.2)
    with pytest.raises(ConfigError, match="--wan"):
        report.Network.parse("wan", "fast")
