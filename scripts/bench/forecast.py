"""Every protocol's cost for one epoch by the cost model, in seconds where a run would take hours.

    python scripts/bench/forecast.py epinions

Traffic is counted from the message formats. Time is an estimate: each counted operation is timed
for a moment and spread perfectly over the cores. It leaves out start-up and all uncounted work.
"""

import argparse

from sparsefed.compute import memory
from sparsefed.config.load import load_config
from sparsefed.jobs.bench import graphs, measure, run
from sparsefed.jobs.bench.entries import Entry
from sparsefed.protocols.forecast import forecast

PROTOCOLS = (
    *("prepared:100", "ins:30", "sen:1", "nospa:1", "ins/paper:1", "sen/paper/download:1"),
    *("sen/pir:1", "s3rec-ins:1", "s3rec-sen:1"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    options = parser.parse_args()
    config = load_config(options.config, options.overrides)
    matrix = run.laplacian(config, graphs.load_graph(config, None, None, 1))
    unit = measure.unit_seconds()
    print("| Protocol | Epochs | MB | Units |\n|---|---|---|---|")
    for entry in (Entry.parse(name, config, None) for name in PROTOCOLS):
        spec = run.make_spec(config, entry, matrix.shape[0])
        expected = forecast(spec, graphs.row_lengths(matrix))
        size, units = expected.total.bytes / 1e6, expected.seconds(memory.cores()) / unit
        figures = f"{size / spec.epochs:,.1f} | ≈ {units / spec.epochs:,.0f}"
        print(f"| `{entry.label}` | {spec.epochs} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
