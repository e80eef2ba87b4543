"""Train under a protocol, and check each epoch and the model bit for bit against the clear run.

It needs both files. Its times are those spent in the protocol, so they leave the clear run out.
"""

import argparse
import math
import sys
from collections.abc import Mapping

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.errors import SparsefedError
from sparsefed.model.metrics import evaluate
from sparsefed.model.modes import mode_of
from sparsefed.model.saved import Model
from sparsefed.model.trainer import SoRecTrainer
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.rating.session import connect


def differences(secure: Mapping[str, object], clear: Mapping[str, object]) -> str:
    """The names of the arrays whose bytes differ."""
    arrays = {name: each for name, each in clear.items() if isinstance(each, np.ndarray)}
    return ", ".join(n for n, each in arrays.items() if secure[n].tobytes() != each.tobytes())


def fields(model: Model) -> dict[str, object]:
    sides = {"user": model.users, "item": model.items}
    own = {f"{side} {name}": each for side in sides for name, each in vars(sides[side]).items()}
    return vars(model) | own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="start no epoch that would end later"
    )
    arguments = parser.parse_intermixed_args()
    config = load_config(arguments.config, arguments.overrides)
    if not mode_of(config).opens_products:
        parser.error("only the social model under an exact release has products to check")
    dataset = split_ratings(load_ratings(config), config.split, config.seed)
    ids = dataset.users.ids
    clear = SoRecTrainer(config, dataset, ClearGraph(config, ids, load_links(config)))
    with connect(config, ids) as session:
        secure = SoRecTrainer(clear.config, dataset, session)
        spent = last = 0.0
        while not secure.done and spent + last <= 60 * arguments.minutes:
            figures = secure.step()
            clear.step()
            if wrong := differences(secure.state(), clear.state()):
                sys.exit(f"Epoch {secure.epoch} differs from the clear run in {wrong}.")
            spent, last = session.cost.secure_seconds, session.cost.secure_seconds - spent
            scores = ", ".join(f"{name} {value:.4f}" for name, value in figures.items())
            print(f"epoch {secure.epoch}: equal, {last:.2f} s, {scores}", file=sys.stderr)
        model, cost = secure.finish(), session.cost
    if wrong := differences(fields(model), fields(clear.finish())):
        sys.exit(f"The finished model differs from the clear run's in {wrong}.")
    extent = "the whole training" if secure.done else "until the time limit"
    print(f"{config.protocol.name}: {secure.epoch} epochs ({extent}), each equal to the clear run")
    print("The finished model is the clear run's too.")
    print(f"{cost.products} products, {cost.secure_seconds:.1f} s, {cost.total_bytes / 1e6:.1f} MB")
    for name, value in evaluate(model, dataset, "test").items():
        if name in ("test_rmse", "test_ndcg_at_10"):
            print(f"{name} {value:.4f}")


if __name__ == "__main__":
    try:
        main()
    except SparsefedError as error:
        sys.exit(f"error: {error}")
