"""Measure the time and peak memory of loading large files.

    python scripts/bench/loading.py [CASE ...] [--keep FOLDER] [--fraction 0.1]

`ratings` is a CSV file of ten million ratings in random order. `query` reads that file directly,
then by a query in DuckDB, and gives the ratios; run by scripts/tools/with_postgres, it also reads
the same rows from that server. `librarything` is an invented file in LibraryThing's format and
size, with about the paper's shape after the filter. Each is loaded by `sparsefed data stats` in a
new process. With --keep the files stay and are used again, and
`sparsefed train librarything data.dir=FOLDER/librarything` trains on the second.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATINGS, USERS, ITEMS = 10_000_000, 1_000_000, 100_000
# The real LibraryThing files: records, records without stars, and rows of edges.txt.
RECORDS, STARLESS, EDGES = 1_707_070, 319_861, 219_790
# Enough rarely seen users and works that each stays below the filter's 15 ratings.
RARE_USERS, RARE_WORKS = 150_000, 400_000
MEAN_COMMENT_CHARACTERS = 790  # brings the file to 1.6 GB
PROSE = "It's a \"classic\", they say: 'stars': 1.0 = {x}.\n" + "The plot is slow and fine. " * 12
TARGETS = {
    "ratings": "under 30 s and 3 GB",
    "query": "at most 1.5 times the file's time and memory",
    "librarything": "under 2 GB",
}
COLUMNS = '"user", item, rating, "timestamp"'


def write_ratings(folder: Path, fraction: float) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    random, count = np.random.default_rng(0), round(RATINGS * fraction)
    columns = {
        "user": random.integers(round(USERS * fraction), size=count),
        "item": random.integers(ITEMS, size=count),
        "rating": random.integers(1, 11, size=count) / 2,
        "timestamp": random.integers(10**9, 16 * 10**8, size=count),
    }
    csv.write_csv(pa.table(columns), folder / "ratings.csv")


def write_librarything(folder: Path, fraction: float) -> None:
    import numpy as np

    from sparsefed.data.sets.synth import SHAPES, shaped_links, shaped_ratings

    random, shape = np.random.default_rng(0), SHAPES["librarything"]
    users, records = round(shape.users * fraction), round(RECORDS * fraction)
    core = shaped_ratings("librarything", users).tocoo()
    # As in the real set, the rest involve a rare user or a rare work, and lift the core past 15.
    rest = records - core.nnz
    turn, rare_users = np.arange(rest), round(RARE_USERS * fraction)
    by_rare_user = turn % 2 == 0
    user = np.where(by_rare_user, users + turn // 2 % rare_users, turn // 2 % users)
    work = np.where(by_rare_user, turn // 2 % shape.items, shape.items + turn // 2 % RARE_WORKS)
    stars = random.integers(1, 11, size=rest) / 2
    stars[random.permutation(rest)[: round(STARLESS * fraction)]] = 0
    table = np.column_stack([[*core.row, *user], [*core.col, *work], [*core.data, *stars]])

    prose = PROSE * 200
    lengths = random.exponential(MEAN_COMMENT_CHARACTERS, records).astype(int)
    with (folder / "reviews.json").open("w", encoding="utf-8") as file:
        for row, length in zip(random.permutation(table), lengths, strict=True):
            record = {"work": str(int(row[1])), "flags": [], "unixtime": 1_200_000_000}
            record |= {"stars": float(row[2])} if row[2] else {}
            record |= {"nhelpful": 0, "time": "Jan 10, 2008", "comment": prose[:length]}
            print(record | {"user": f"reader{int(row[0])}"}, file=file)

    links = shaped_links("librarything", users).tocoo()
    others = round(EDGES * fraction) - links.nnz
    source = [*links.row, *random.integers(users + rare_users, size=others)]
    target = [*links.col, *random.integers(users, users + rare_users, size=others)]
    edges = (f"reader{one} reader{other}\n" for one, other in zip(source, target, strict=True))
    (folder / "edges.txt").write_text("".join(edges))


def generate(case: str, folder: Path, fraction: float) -> None:
    """In a process of its own, since a child's peak memory starts from its parent's."""
    stamp = folder / "generated.txt"
    label = f"Synthetic files from bench_loading.py, fraction {fraction}\n"
    if stamp.exists() and stamp.read_text() == label:
        return
    if folder.exists() and any(folder.iterdir()) and not stamp.exists():
        sys.exit(f"{folder} holds files that this script did not write. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    stamp.write_text("unfinished\n")
    print(f"Generating {folder} ...", file=sys.stderr)
    write = write_ratings if case == "ratings" else write_librarything
    writer = multiprocessing.Process(target=write, args=(folder, fraction))
    writer.start()
    writer.join()
    if writer.exitcode:
        sys.exit(f"Could not write {folder}.")
    stamp.write_text(label)


def measure(case: str, folder: Path, *settings: str) -> tuple[float, int]:
    """Print what loading took, and return its seconds and its peak memory."""
    config = ["librarything"] if case == "librarything" else ["demo", "data.links=null"]
    command = [sys.executable, "-m", "sparsefed", "data", "stats", *config, f"data.dir={folder}"]
    start = time.perf_counter()
    with subprocess.Popen([*command, *settings, "--json"], stdout=subprocess.PIPE) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"Loading {folder} failed.")
    stats, size = json.loads(output), sum(path.stat().st_size for path in folder.iterdir())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    kept = [f"{stats[k]:,} {k}" for k in ("users", "items", "ratings", "links") if stats[k]]
    print(
        f"{case}: {size / 1e9:.2f} GB in {seconds:.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} CPU-s), peak memory {peak / 1e9:.2f} GB; "
        f"target at full size {TARGETS[case]}\n  kept {', '.join(kept)}"
    )
    return seconds, peak


def compare_queries(folder: Path) -> None:
    """Load the same rows from the file and by each engine, one after another."""
    engines = {"DuckDB": [f"data.ratings=sql: SELECT {COLUMNS} FROM 'ratings.csv'"]}
    if url := os.environ.get("SPARSEFED_TEST_POSTGRES"):
        copy_to_postgres(folder / "ratings.csv", url)
        query = f"data.ratings=sql: SELECT {COLUMNS} FROM ratings"
        engines["PostgreSQL"] = [f"data.database={url}", query]
    file_seconds, file_peak = measure("ratings", folder)
    for engine, settings in engines.items():
        seconds, peak = measure("query", folder, *settings)
        print(
            f"  {engine}: {seconds / file_seconds:.2f} times the time, "
            f"and {peak / file_peak:.2f} times the memory"
        )


def copy_to_postgres(path: Path, url: str) -> None:
    import psycopg

    columns = '"user" int, item int, rating float8, "timestamp" bigint'
    with psycopg.connect(url) as connection, path.open("rb") as file:
        connection.execute(f"CREATE UNLOGGED TABLE ratings ({columns})")
        with connection.cursor().copy("COPY ratings FROM STDIN (FORMAT csv, HEADER)") as copy:
            while content := file.read(2**20):
                copy.write(content)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help="ratings, query or librarything; by default all")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the files here")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full size")
    options = parser.parse_args()
    if not set(options.cases) <= set(TARGETS) or options.fraction < 0.01:
        parser.error(f"the cases are {', '.join(TARGETS)}, and --fraction is at least 0.01")
    with tempfile.TemporaryDirectory() as scratch:
        for case in options.cases or TARGETS:
            files = "ratings" if case == "query" else case
            folder = (options.keep or Path(scratch)) / files
            generate(files, folder, options.fraction)
            if case == "query":
                compare_queries(folder)
            else:
                measure(case, folder)


if __name__ == "__main__":
    main()
