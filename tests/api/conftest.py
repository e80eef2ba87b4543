import pytest

from sparsefed import train
from tests.support.runs import small_config


@pytest.fixture(scope="package")
def plain_run(tmp_path_factory):
    """An explicit model with no social party."""
    folder = tmp_path_factory.mktemp("plain")
    train(small_config(folder, {"model.kind": "mf"}), folder / "run")
    return folder / "run"
