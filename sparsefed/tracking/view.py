"""The view that MLflow's UI opens with: the columns of its table, and its charts."""

import json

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
EXPERIMENT_TAGS = {
    # Without this, the UI opens an experiment on its pages for language models.
    "mlflow.experimentKind": "custom_model_development",
    VIEW_TAG: json.dumps(
        {"selectedColumns": [*_WIDTHS], "columnOrder": [*_WIDTHS], "columnWidths": _WIDTHS}
    ),
}
