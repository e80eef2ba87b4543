"""The default models with the graph, with a shuffled one and with none, beside EASE or biases.

    python scripts/bench/blend.py epinions model.feedback=implicit
    python scripts/bench/blend.py lastfm
    python scripts/bench/blend.py epinions
    python scripts/bench/blend.py epinions split.new_users=0.2
    python scripts/bench/blend.py filmtrust

Scores are on the test part, as the mean over the seeds. The links are read in the clear, which
gives the model of a secure run. Every setting, EASE's too, is chosen on the validation part.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sparsefed import SoRecTrainer, load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.jobs.compare.gain import UserTotals, gain_over
from sparsefed.model import metrics
from sparsefed.model.controls.baselines import baseline_errors
from sparsefed.model.controls.ease import tuned_ease
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.model.metrics import UserScores
from sparsefed.party.clear_graph import ClearGraph

GRAPH, SHUFFLED, ALONE = "with the graph", "shuffled graph", "without a graph"


def scored(
    config: Config, dataset: Dataset, links: Links, ease: bool
) -> Iterator[tuple[str, dict[str, UserScores]]]:
    lists = config.model.feedback == "implicit"
    graph, state = ClearGraph(config, dataset.users.ids, links), None
    graphs = {GRAPH: graph, SHUFFLED: ShuffledGraph(graph, config.seed), ALONE: None}
    for name, its in graphs.items():
        settings = load_config(config, {"model.kind": "sorec" if its else "mf"})
        trainer = SoRecTrainer(settings, dataset, its)
        if state is not None:  # with no social term, all three train alike
            trainer.restore(state)
        model = trainer.fit()
        state = None if trainer.config.model.alpha else trainer.state()
        if lists:
            yield name, metrics.list_scores(metrics.best_scored(model.score_rows), dataset, "test")
        else:
            yield name, metrics.rating_scores(model, dataset, "test")
    if not lists:
        errors = baseline_errors(dataset, "test")["biases"]
        yield "biases alone", metrics.error_scores(errors, dataset, "test")
    elif ease:
        lister = metrics.best_scored(tuned_ease(dataset)[0].score_rows)
        yield "EASE", metrics.list_scores(lister, dataset, "test")


def report(metric: str, rows: dict[str, list[UserScores]]) -> None:
    print(metric)
    totals = {name: [UserTotals.of(scores) for scores in seeds] for name, seeds in rows.items()}
    for name, seeds in rows.items():
        values = [scores.mean() for scores in seeds]
        each = " ".join(f"{value:.4f}" for value in values)
        print(f"  {name:<16} {np.mean(values):.4f}  ({each})")
    pairs = [(GRAPH, name) for name in rows if name != GRAPH]
    pairs += [(SHUFFLED, ALONE), *((ALONE, name) for name in list(rows)[3:])]
    for name, control in pairs:
        print(f"  {name} against {control}: {gain_over(totals[name], [totals[control]])}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-ease", action="store_true", help="it is most of the time")
    options = parser.parse_args()
    config = load_config(options.config, options.overrides)
    ratings, links = load_ratings(config), load_links(config)
    overall = "rmse" if config.model.feedback == "explicit" else "ndcg_at_10"
    groups = ["", "history_", "new_"] if config.split.new_users else ["", "history_"]
    found: dict[str, dict[str, list[UserScores]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(config.seed, config.seed + options.seeds):
        dataset = split_ratings(ratings, config.split, seed)
        seeded = load_config(config, {"seed": seed})
        for name, scores in scored(seeded, dataset, links, not options.no_ease):
            for metric in (group + overall for group in groups):
                found[metric][name].append(scores.get(metric, scores[overall]))
    for metric, rows in found.items():
        report(metric, rows)


if __name__ == "__main__":
    main()
