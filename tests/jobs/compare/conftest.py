import pytest


@pytest.fixture(autouse=True)
def settings_by_rule(monkeypatch):
    """Starting points come from the rules alone, with no trial trainings of their own."""
    monkeypatch.setattr("sparsefed.model.defaults.settings.BUDGET", 0)
    monkeypatch.setattr("sparsefed.model.defaults.settings.BUDGET_WITH_BIASES", 0)
