import json
import shutil
from pathlib import Path

from tests.support.runs import command

STORED = Path(__file__).parents[2] / "released" / "stored"


def test_stored_noisy_sums_serve_compare_and_tune_without_the_links(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    Path("links.csv").unlink()
    given = ["private-finished/config.yaml", "privacy.reuse=private-finished", "tracking.uri=null"]
    compared = command("compare", *given, "compare.seeds=1", "compare.trials=1", "--json")
    assert compared.exit_code == 0, compared.stderr
    social = json.loads(compared.stdout)["rows"][0]
    trained = json.loads(command("train", *given, "--json").stdout)["metrics"]
    assert social["run"] == "on a stored private release"
    assert social["metrics"][0].items() <= trained.items()
    tuned = command("tune", *given, "tune.trials=2")
    assert "model.alpha" in tuned.stdout and "spend no privacy budget" in tuned.stdout
