import numpy as np
import pytest

from sparsefed.model.controls.baselines import baselines, bias_penalties
from tests.support.communities import tastes, world


def test_biases_alone_are_the_ridge_solution():
    data = world(ratings=tastes(users=60, items=30, density=0.3)).dataset
    train, test, users = data.train, data.test, len(data.users)

    def design(part):
        return np.hstack([np.eye(users)[part.user], np.eye(len(data.items))[part.item]])

    ridge = np.diag(np.repeat(bias_penalties(data), [users, len(data.items)]))
    mean, x = train.value.mean(), design(train)
    biases = np.linalg.solve(x.T @ x + ridge, x.T @ (train.value - mean))
    errors = np.clip(mean + design(test) @ biases, *data.scale) - test.value
    assert baselines(data, "test") == pytest.approx(
        {
            "mean_rmse": np.sqrt(np.mean((test.value - mean) ** 2)),
            "biases_rmse": np.sqrt(np.mean(errors**2)),
        },
        abs=1e-3,
    )


@pytest.mark.parametrize("validation", [0.1, 0])
def test_the_penalties_follow_the_data(validation):
    ratings = tastes(density=0.1)
    by_user = ratings.assign(rating=1 + ratings.user % 5)
    user, item = bias_penalties(world({"split.validation": validation}, ratings=by_user).dataset)
    assert user < 1 < 3 < item


def test_an_empty_part_has_no_baselines():
    assert baselines(world({"split.test": 0}).dataset, "test") == {}
