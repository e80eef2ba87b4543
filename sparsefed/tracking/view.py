"""The view that MLflow's UI opens with: the columns of its table, and its charts."""

import json
from typing import Any

VIEW = "sparsefed"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"  # where the UI's own Share button stores a view
# In pixels, with the scores first, since MLflow's assistant takes a quarter of the window.
# The metrics sort as numbers. The tag ``score`` gives any job's result in words.
_WIDTHS = {
    "metrics.`RMSE`": 80,
    "metrics.`NDCG`": 80,
    "metrics.`new_NDCG`": 105,
    "tags.`epsilon`": 85,
    "tags.`protocol`": 90,
    "tags.`traffic`": 85,
    "duration": 85,
    "attributes.`Dataset`": 135,
    "tags.`score`": 240,
    "tags.`verdict`": 200,
}
# The first section of charts. MLflow adds a chart for every other metric, in a section below.
_CURVE = "validation_rmse"  # of the kept model, so that it ends at the score that was reported
_BARS = ("test_rmse", "test_ndcg_at_10", "secure_seconds", "total_bytes")
_OURS = {"deleted": False, "isGenerated": False}
_SECTION = {"uuid": VIEW, "name": "Quality and cost", "display": True, "isReordered": True}
_LINE = {"type": "LINE", "xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0}
_MOST_RUNS = 20  # on a chart, which is enough for a comparison over three seeds


def _chart(metric: str, look: dict[str, Any]) -> dict[str, Any]:
    place = {"uuid": metric, "metricSectionId": VIEW}
    return place | _OURS | {"metricKey": metric, "runsCountToCompare": _MOST_RUNS} | look


_STATE = {
    "selectedColumns": [*_WIDTHS],
    "columnOrder": [*_WIDTHS],
    "columnWidths": _WIDTHS,
    # This is the usual order under another name. Under its own name, MLflow folds a comparison's
    # runs into their parent, and leaves them off the charts.
    "orderByKey": "attributes.`created`",
    "orderByAsc": False,
    "runsHiddenMode": f"FIRST_{_MOST_RUNS}_RUNS",
    "isAccordionReordered": True,  # keeps our section first
    "compareRunSections": [_SECTION | _OURS | {"columns": 1, "cardHeight": 440}],
    "compareRunCharts": [
        _chart(_CURVE, _LINE),
        *(_chart(metric, {"type": "BAR"}) for metric in _BARS),
    ],
}
EXPERIMENT_TAGS = {
    # Without this, the UI opens an experiment on its pages for language models.
    "mlflow.experimentKind": "custom_model_development",
    VIEW_TAG: json.dumps(_STATE),
}
