import numpy as np
import pytest

from sparsefed import ConfigError, SoRecTrainer
from sparsefed.model.modes.older.noisy_sums import NoisySums, _training_digest
from tests.support.communities import IMPLICIT, PRIVATE, parameters, world


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    w, folder = world(IMPLICIT, PRIVATE), tmp_path_factory.mktemp("run")
    sums, digest = np.random.default_rng(0).normal(size=(200, 3)), _training_digest(w.dataset)
    release = NoisySums(sums, 1.8, np.ones(200, bool), 4.0, 1e-6, digest)
    release.save_into(folder)
    return release, {"privacy.reuse": str(folder)}


def test_reuse_gives_the_same_model_with_no_social_party(stored):
    release, reuse = stored
    w = world(IMPLICIT, PRIVATE, reuse)
    assert parameters(SoRecTrainer(w.config, w.dataset).fit()) == parameters(w.fit(release=release))


def test_a_release_serves_other_settings(stored):
    w = world(IMPLICIT, PRIVATE, stored[1], {"model.factors": 11, "model.biases": True})
    model = SoRecTrainer(w.config, w.dataset).fit()
    assert model.users.vectors.shape[1] == 11
    assert model.personal.all()


@pytest.mark.parametrize("change", [{"seed": 1}, {"split.test": 0.3}, {"split.new_users": 0.1}])
def test_a_release_is_never_scored_on_another_split(stored, change):
    release, reuse = stored
    w = world(IMPLICIT, PRIVATE, reuse, change)
    with pytest.raises(ConfigError, match="other training data"):
        SoRecTrainer(w.config, w.dataset)
    with pytest.raises(ConfigError, match="other training data"):
        w.trainer(release=release)


def test_a_release_is_not_passed_off_as_another_epsilon(stored):
    w = world(IMPLICIT, PRIVATE, stored[1], {"privacy.epsilon": 1})
    with pytest.raises(ConfigError, match="has epsilon 4"):
        SoRecTrainer(w.config, w.dataset)


def test_shuffling_moves_whole_rows(stored):
    sums, shuffled = stored[0].sums, stored[0].shuffled(0).sums
    assert (sums != shuffled).any(axis=1).mean() > 0.9
    assert sorted(map(tuple, sums)) == sorted(map(tuple, shuffled))
