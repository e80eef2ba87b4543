"""A saved model, wrapped as an MLflow model with no pickle in it."""

import hashlib
import platform
import tempfile
import zipfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

import sparsefed
from sparsefed.tracking import sparsefed_loader
from sparsefed.tracking.mlflow_store import all_pages, import_mlflow

# What predicting needs. sparsefed is not on a package index, so its source travels instead.
REQUIREMENTS = ("numpy", "pandas", "phonenumbers", "pydantic", "scipy")
NAME, DATA, CODE = "model", "data/model", "code"


def log_model(client: Any, run_id: str, folder: Path) -> None:
    """Log the model in ``folder``, so that ``runs:/<run_id>/model`` loads it."""
    from mlflow.entities import LoggedModelOutput

    run = client.get_run(run_id)
    if (models := logged_models(client, run)) is None:
        return upload(client, folder, run_id, None)
    if models and models[0].status != "READY":  # left by an upload that was cut short
        logged = models[0]
    else:
        logged = client.create_logged_model(run.info.experiment_id, NAME, source_run_id=run_id)
    try:
        upload(client, folder, run_id, logged.model_id)
    except Exception:
        with suppress(Exception):  # or it would hide the run's earlier model
            client.finalize_logged_model(logged.model_id, "FAILED")
            delete_files(client, logged.artifact_location)
            client.delete_logged_model(logged.model_id)
        raise
    client.finalize_logged_model(logged.model_id, "READY")
    # Of a resumed run's models, MLflow loads the one with the highest step.
    earlier = len(run.outputs.model_outputs) if run.outputs else 0
    client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, earlier)])


def logged_models(client: Any, run: Any) -> list[Any] | None:
    """Return the run's models, newest first, or None if the server is MLflow 2 and has none."""
    from mlflow.exceptions import MlflowException

    mine = f"name = '{NAME}' AND source_run_id = '{run.info.run_id}'"
    try:
        return all_pages(client.search_logged_models, [run.info.experiment_id], mine)
    except MlflowException as error:
        if error.error_code == "ENDPOINT_NOT_FOUND":
            return None
        raise


def upload(client: Any, folder: Path, run_id: str, model_id: str | None) -> None:
    """Send the model's files to a logged model, or as in MLflow 2 to the run's own artifacts."""
    with tempfile.TemporaryDirectory(prefix="sparsefed-model-") as scratch:
        _wrap(folder, Path(scratch), run_id, model_id)
        if model_id is None:
            client.log_artifacts(run_id, scratch, NAME)
        else:
            client.log_model_artifacts(model_id, scratch)


def delete_files(client: Any, location: str) -> None:
    """Delete a model's files, which MLflow keeps when the model itself is deleted."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    get_artifact_repository(location, tracking_uri=client.tracking_uri).delete_artifacts()


def _wrap(folder: Path, wrapped: Path, run_id: str, model_id: str | None) -> None:
    """Write MLflow's layout of a model. Its ``save_model`` would first scan every package here."""
    mlflow = import_mlflow()
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema
    from mlflow.types.schema import AnyType

    (wrapped / DATA).mkdir(parents=True)
    for file in folder.glob("[!.]*"):  # not copied: a kill would leave users' ids lying here
        (wrapped / DATA / file.name).symlink_to(file.absolute())
    # MLflow drops what the signature does not name. It lets any JSON value into a "string" column,
    # and would read no CSV for a model with columns of lists.
    options = sparsefed_loader.OPTIONS
    columns = [ColSpec("string", name, name == "user") for name in ("user", "item", *options)]
    params = [ParamSpec("n", "long", options["n"]), ParamSpec("keep_seen", "boolean", False)]
    params += [ParamSpec(name, "string", [], (-1,)) for name in ("items", "history")]
    signature = mlflow.models.ModelSignature(
        Schema([*columns]), Schema([ColSpec(AnyType())]), ParamSchema(params)
    )
    model = mlflow.models.Model(run_id=run_id, model_id=model_id, signature=signature)
    loader = _write_code(wrapped / CODE)
    mlflow.pyfunc.add_to_model(model, loader, DATA, CODE, "conda.yaml", "python_env.yaml")
    model.save(wrapped / "MLmodel")
    pins = [f"mlflow=={mlflow.__version__}", *(f"{name}=={version(name)}" for name in REQUIREMENTS)]
    python = platform.python_version()
    conda = {
        "channels": ["conda-forge"],
        "dependencies": [f"python={python}", "pip", {"pip": pins}],
    }
    venv = {
        "python": python,
        "build_dependencies": ["pip"],
        "dependencies": ["-r requirements.txt"],
    }
    (wrapped / "requirements.txt").write_text("\n".join(pins))
    (wrapped / "conda.yaml").write_text(yaml.safe_dump({"name": "mlflow-env", **conda}))
    (wrapped / "python_env.yaml").write_text(yaml.safe_dump(venv))


def _write_code(folder: Path) -> str:
    """Return the loader's name. It follows the content, since Python imports a name only once."""
    folder.mkdir()
    package, path = Path(sparsefed.__file__).parent, folder / sparsefed_loader.PACKAGE_ARCHIVE
    with zipfile.ZipFile(
        path, "w", zipfile.ZIP_DEFLATED, True, 1, strict_timestamps=False
    ) as archive:
        for source in sorted(package.rglob("*.py")):
            archive.write(source, source.relative_to(package.parent))
    loader = Path(sparsefed_loader.__file__).read_bytes()
    name = f"sparsefed_loader_{hashlib.sha256(loader).hexdigest()[:8]}"
    (folder / f"{name}.py").write_bytes(loader)
    return name
