import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from sparsefed.tracking.mlflow_store import import_mlflow
from tests.support.tracking import load_pyfunc


def test_the_mlflow_model_predicts_and_keeps_ids_as_text(trained, uri, monkeypatch):
    pairs = pd.DataFrame({"user": ["007", "7", "nobody"], "item": ["i1", "i1", "i1"]})
    predictions = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch).predict(pairs)
    np.testing.assert_array_equal(predictions, trained.load_model().predict(pairs.user, pairs.item))
    assert predictions[0] != predictions[1]


def test_the_mlflow_model_needs_no_pickle_and_no_installed_sparsefed(trained, client, tmp_path):
    [output] = client.get_run(trained.mlflow_run_id).outputs.model_outputs
    location = client.get_logged_model(output.model_id).artifact_location
    import_mlflow().artifacts.download_artifacts(location, dst_path=tmp_path)
    [code] = tmp_path.rglob("code")
    assert not list(tmp_path.rglob("*.pkl"))
    script = (
        f"import sys, {next(code.glob('*.py')).stem} as loader\n"
        "model = loader._load_pyfunc('../data/model')\n"
        "assert 'sparsefed.zip' in sys.modules['sparsefed'].__file__\n"
        "assert not {'torch', 'numba', 'yaml'} & set(sys.modules)\n"
        "print(model._model.predict(['007'], ['i1'])[0])"
    )
    libraries = {"PYTHONPATH": np.__path__[0] + "/.."}  # with -S, without the editable install
    if (tmp_path / libraries["PYTHONPATH"] / "sparsefed").exists():
        pytest.skip("sparsefed is installed among the libraries, and cannot be hidden")
    printed = subprocess.check_output([sys.executable, "-S", "-c", script], cwd=code, env=libraries)
    assert float(printed) == trained.load_model().predict(["007"], ["i1"])[0]


def served(model, body, kind="application/json"):
    """What MLflow's web server does with a request."""
    from mlflow.pyfunc.scoring_server import invocations

    body = body if isinstance(body, str) else json.dumps(body)
    reply = invocations(body, kind, model, model.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def test_the_served_model_reads_null_and_numeric_ids(trained, uri, monkeypatch):
    model = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch)
    expected = trained.load_model().predict(["7", "nobody", "7"], ["i1", "i1", "nothing"]).tolist()
    for user in ("7", 7):
        columns = {"user": [user, None, user], "item": ["i1", "i1", None]}
        records = [{"user": u, "item": i} for u, i in zip(*columns.values(), strict=True)]
        assert served(model, {"dataframe_records": records}) == expected
    assert served(model, "user,item\n7,i1\n,i1\n7,\n", "text/csv") == expected
    assert served(model, "user,item\n007,i1\n", "text/csv") != expected[:1]


def test_users_alone_get_lists_though_an_old_loader_is_imported(trained, uri, monkeypatch):
    monkeypatch.setitem(sys.modules, "sparsefed_loader", SimpleNamespace())
    model = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch)
    request = {"dataframe_split": {"columns": ["user"], "data": [[7], [None]]}}
    lists = served(model, request | {"params": {"n": 3}})
    assert [row["user"] for row in lists] == ["7", None]
    places = [place for row in lists for place in zip(row["items"], row["scores"], strict=True)]
    assert places == [row[2:] for row in trained.load_model().recommend(["7", "nobody"], 3)]
    assert len(model.predict(pd.DataFrame({"user": ["u3"]}))["items"][0]) == 10


def test_beside_an_older_sparsefed_the_model_uses_its_own_source(trained, uri, monkeypatch):
    older = sys.modules["sparsefed.model.saved"]
    monkeypatch.delattr(older.Model, "lists")
    model = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch)
    assert len(model.predict(pd.DataFrame({"user": ["u3"]}), {"n": 2})["items"][0]) == 2
    assert sys.modules["sparsefed.model.saved"] is older


def test_items_and_history_count_for_their_row_or_as_parameters(trained, uri, monkeypatch):
    model, own = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch), trained.load_model()
    few, liked = ["i1", "i2", "i3"], ["i2", "i4", "i6"]
    knowing = own.with_history("new", liked)
    asked = [
        ({"user": "new"}, own.lists("new")),
        ({"user": "new", "history": liked}, knowing.lists("new")),
        ({"user": "new", "history": liked, "items": few}, knowing.lists("new", items=few)),
        ({"user": "u3", "n": 25, "keep_seen": True}, own.lists("u3", 25, keep_seen=True)),
    ]
    expected = [dict(zip(("user", "items", "scores"), next(x), strict=True)) for _, x in asked]
    assert expected[0] != expected[1] and sorted(expected[2]["items"]) == ["i1", "i3"]
    assert served(model, {"dataframe_records": [row for row, _ in asked]}) == expected
    for (row, _), answer in zip(asked, expected, strict=True):
        records = [{"user": row.pop("user")}]
        assert served(model, {"dataframe_records": records, "params": row}) == [answer]
    table = pd.DataFrame({"user": ["new"], "history": [json.dumps(liked)], "n": [10]})
    assert served(model, table.to_csv(index=False), "text/csv") == [expected[1]]
    pairs = [{"user": "new", "item": "i8", "history": liked}, {"user": "new", "item": "i8"}]
    predictions = [each.predict("new", "i8")[0] for each in (knowing, own)]
    assert served(model, {"dataframe_records": pairs}) == predictions


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ({"history": "i1,i2"}, "`history` must be a list"),
        ({"n": 2.5}, "`n` must be a whole number"),
        ({"keep_seen": "no"}, "`keep_seen` must be true or false"),
        ({"item": "i1", "items": ["i2"]}, "`items` limits a list"),
        ({"items": ["nothing"]}, "none of the 1 candidates"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(trained, uri, monkeypatch, row, named):
    model = load_pyfunc(uri, trained.mlflow_run_id, monkeypatch)
    with pytest.raises(ValueError, match=named):
        model.predict(pd.DataFrame([{"user": "u3"} | row], dtype=object))
