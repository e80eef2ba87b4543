"""How much of the graph a config's releases give away, measured on data that the user holds."""

import logging
import time
from dataclasses import asdict
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from scipy import sparse

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.errors import ConfigError, DataError
from sparsefed.jobs.audit.exact_recovery import recover_exact
from sparsefed.jobs.audit.link_test import link_tests
from sparsefed.jobs.audit.recording import RecordingGraph
from sparsefed.jobs.audit.report import Audit, Recovered, plot
from sparsefed.jobs.audit.tally_recovery import recover_from_tallies
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.model.modes import mode_of
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.series.request import NO_GROUP, REPEAT_VOTE, Request
from sparsefed.progress import track
from sparsefed.protocols import registry
from sparsefed.runs.formats import write_json
from sparsefed.tracking.run import start_run
from sparsefed.tracking.runs_table import data_name, run_name

log = logging.getLogger(__name__)

REPORT = "audit.json"
PLOT = "audit.png"
SAMPLED_USERS = 500  # a share is then known to about ±4 points at worst, and ±1 near 0 or 1
_STREAM = 0xA0D17  # keeps the sample apart from other uses of the seed

Friends = dict[int, set[int]]


def audit_into(folder: Path, config: Config, users: int = SAMPLED_USERS) -> Audit:
    """Audit, write the figures and their plot into ``folder``, and log it all to MLflow."""
    say_ignored(mode_of(config))
    began, dataset = time.time(), _dataset(config)
    found = audit(config, users, dataset)  # before the run opens, so that a refusal leaves none
    with start_run(config, run_name(config, "audit"), began=began) as run:
        run.config(config)
        run.dataset(data_name(config), dataset.fingerprint)
        run.show(protocol="in the clear")
        files = [write_json(folder / REPORT, found.as_dict()), plot(found, folder / PLOT)]
        run.params({"sampled_users": found.sampled_users})
        for point in found.curve or [Recovered()]:
            scores = asdict(point)
            run.metrics(scores, scores.pop("opened"))
        run.metrics({f"link_test_{name}": value for name, value in (found.link_test or {}).items()})
        run.show(score=f"{found.as_dict()['friend_lists_recovered']:.1%} of friend lists")
        for file in files:
            run.artifact(file)
    return found


def audit(config: Config, users: int = SAMPLED_USERS, dataset: Dataset | None = None) -> Audit:
    """Train as configured, then seek the friends of a seeded sample of the users who have any."""
    config = _with_own_release(config)
    dataset = dataset or _dataset(config)
    links = load_links(config)
    truth = _sampled_friends(config, dataset, links, users)
    mode = mode_of(config)
    if mode.opens_products:
        return _audit_products(config, dataset, links, truth)
    if mode.is_private:
        return _audit_tallies(config, dataset, links, truth)
    return Audit(config.privacy.release, len(truth))


def _dataset(config: Config) -> Dataset:
    return split_ratings(load_ratings(config), config.split, config.seed)


def _audit_products(config: Config, dataset: Dataset, links: Links, truth: Friends) -> Audit:
    from sparsefed.model.trainer import SoRecTrainer

    protocol = registry.get(config.protocol.name)
    log.info("Training in this process, on the integers of a secure run.")
    graph = ClearGraph(config, dataset.users.ids, links)
    view = RecordingGraph(graph, config, np.array(list(truth)))
    trainer = SoRecTrainer(config, dataset, view)
    trainer.fit()
    if not view.products:
        return Audit("exact", len(truth), 0, trainer.epoch)
    log.info("Seeking the friends of %d users in what the rating party was shown.", len(truth))
    opened = sum(kind == "laplacian" for kind, _ in view.products)
    curve = _curve(config, view, opened, truth)
    return Audit(
        "exact", len(truth), opened, trainer.epoch, curve, protocol_shows_links=protocol.shows_links
    )


def _audit_tallies(config: Config, dataset: Dataset, links: Links, truth: Friends) -> Audit:
    from sparsefed.model.release import clear_release

    series, ids = clear_release(config, dataset, ClearTallies(config, links)), dataset.users.ids
    # In a first request, each user whom the social party knows gets a tally.
    rows = dataset.users.rows(series.users.ids)[series.owners]
    roles, counts = np.full(len(ids), REPEAT_VOTE), np.zeros((len(ids), series.groups), np.int64)
    roles[rows[rows >= 0]], counts[rows[rows >= 0]] = (
        series.roles[rows >= 0],
        series.counts[rows >= 0],
    )
    request = Request(ids, roles, series.of(series.votes, ids, NO_GROUP))
    log.info("Seeking the friends of %d users in the tallies, then testing one link.", len(truth))
    named = recover_from_tallies(
        request, counts, series.epsilon, np.array(list(truth)), config.model.symmetrize
    )
    tests = link_tests(config, dataset.users.ids, links)
    for kind, test in tests.items():
        if test["epsilon_at_least"] > test["epsilon"]:
            log.warning(
                "The %s tallies give away more than privacy.epsilon allows. Do not serve private "
                "releases from this installation.",
                kind,
            )
    return Audit("private", len(truth), curve=[_score(1, named, truth)], link_tests=tests)


def _with_own_release(config: Config) -> Config:
    if config.data.links is None:
        raise ConfigError("The audit needs both parties' data on this host. Set data.links.")
    if config.privacy.reuse is None:
        return config
    log.info(
        "The audit ignores privacy.reuse and makes a release of its own, which is not charged."
    )
    return load_config(config, {"privacy.reuse": None})


def _sampled_friends(config: Config, dataset: Dataset, links: Links, size: int) -> Friends:
    matrix = links.among(dataset.users.ids)
    if dataset.consent is not None:  # the others' links never enter a release
        takes_part = sparse.diags(dataset.consent.astype(float))
        matrix = sparse.csr_matrix(takes_part @ matrix @ takes_part)
        matrix.eliminate_zeros()
    matrix = matrix + matrix.T if config.model.symmetrize else matrix
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if not len(rows):
        raise DataError(
            "No link joins two of the rating party's users, so there is nothing to audit. "
            "Check data.links, and that both files write a user's id alike."
        )
    sample = np.sort(np.random.default_rng([config.seed, _STREAM]).permutation(rows)[:size])
    return {user: set(matrix[user].indices.tolist()) for user in sample.tolist()}


def _curve(config: Config, view: RecordingGraph, epochs: int, truth: Friends) -> list[Recovered]:
    """The last point also counts the sums opened after training, for users with no history."""
    opened = epochs or len(view.products)  # without a social term, all that is opened is sums
    steps = (digit * 10**power for power in count() for digit in (1, 2, 5))
    early = list(takewhile(lambda step: step < opened, steps))
    ends = np.cumsum([width for _, width in view.products])
    widths = [*(ends[step - 1] for step in early), ends[-1]]
    lists = recover_exact(view.exact_view(), widths, 2.0**-config.limits.weight_bits)
    points = zip([*early, opened], lists, strict=True)
    return [_score(step, named, truth) for step, named in track(points, "Recovering", len(widths))]


def _score(opened: int, named: list[set[int]], truth: Friends) -> Recovered:
    pairs = list(zip(named, truth.values(), strict=True))
    right, claimed = sum(len(guess & real) for guess, real in pairs), sum(map(len, named))
    return Recovered(
        opened,
        friend_lists_recovered=sum(guess == real for guess, real in pairs) / len(pairs),
        links_recovered=right / sum(map(len, truth.values())),
        named_links_right=right / claimed if claimed else None,
    )
