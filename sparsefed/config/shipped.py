"""The configs inside the package. This imports nothing heavy, so that help can list them."""

from pathlib import Path

SHIPPED = Path(__file__).resolve().parents[1] / "configs"


def shipped_configs() -> list[str]:
    """The names that stand for a config inside the package."""
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))
