"""Which models a comparison trains: the social model, its controls, and one for each ε."""

from dataclasses import dataclass

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.jobs.compare.report import SHUFFLED, SOCIAL
from sparsefed.jobs.trials.settings import BETA, FACTORS, OPTIMIZER, setting
from sparsefed.model.defaults.settings import without
from sparsefed.tracking.runs_table import model_name

BIASES, BLEND = "model.biases", "model.blend"


@dataclass(frozen=True)
class Contender:
    """A model to train, under the name of its row in the table."""

    name: str
    config: Config
    epsilon: float | None = None
    """Set for the rows that ``compare.epsilons`` adds."""

    @property
    def shuffled(self) -> bool:
        """Whether it trains on a graph in which every user has someone else's friends."""
        return self.name == SHUFFLED


def lineup(given: Config, social: Config) -> list[Contender]:
    """Return the models to train on one split, with the social model first.

    ``given`` is the user's config, and ``social`` the same with the values that a training chooses
    for the keys left out. The controls take its optimiser and width, and choose the rest afresh.
    """
    same_form = {key: setting(social, key) for key in (OPTIMIZER, FACTORS, BIASES)}
    twin = without_graph(load_config(given, same_form))
    unbiased, biased = _with_biases(twin, False), _with_biases(twin, True)
    plain = load_config(unbiased, {BLEND: False})
    # Where the config has no blend, the first and the last are one model, and get one row.
    controls = {model_name(config): config for config in (plain, biased, unbiased)}
    return [
        Contender(SOCIAL, social),
        Contender(SHUFFLED, social),
        *(Contender(name, config) for name, config in controls.items()),
        *(_private(social, epsilon) for epsilon in sorted(set(given.compare.epsilons))),
    ]


def without_graph(config: Config) -> Config:
    """Return the model's twin: the control that differs from it in the graph alone."""
    return load_config(config, {"model.kind": "mf"})


def _with_biases(config: Config, biases: bool) -> Config:
    if biases != config.model.biases and config.model.feedback == "explicit":
        config = without(config, BETA)  # ratings want quite another penalty with biases
    return load_config(config, {BIASES: biases})


def _private(social: Config, epsilon: float) -> Contender:
    keys = {"privacy.release": "private", "privacy.epsilon": epsilon, "protocol.name": "prepared"}
    return Contender(f"private, ε = {epsilon:g}", load_config(social, keys), epsilon)
