"""Makes the pictures in docs/images/ from real runs, and checks MLflow's chart in a browser.

    pip install playwright
    python scripts/tools/pictures.py

It needs Chromium on PATH. It runs the demo's comparison in a temporary folder, opens the address
that `sparsefed ui` prints, and fails unless one click then shows the social model's and plain MF's
curves on one chart. With --store, it only looks at the runs that a folder already has.
"""

import argparse
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import Page, sync_playwright

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
SPARSEFED = [sys.executable, "-m", "sparsefed"]
COMPARISON = ["compare", "paper-demo", "compare.protocols=[ins,sen]", "--out", "comparison"]
# These keep Chromium from calling home.
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]
WINDOW = {"width": 2200, "height": 820}
# The pictures leave out MLflow's menu on the left, and its assistant on the right.
CHART_AREA = {"x": 210, "y": 153, "width": 1412, "height": 596}
TABLE_AREA = CHART_AREA | {"height": 382}
PATIENCE_MS, DRAWING_MS = 90_000, 3000


@contextmanager
def ui_address(folder: Path) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [*SPARSEFED, "ui", "--port", str(port)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as ui:
        try:
            yield ui.stdout.readline().strip()
        finally:
            ui.terminate()


@contextmanager
def browser_page() -> Iterator[Page]:
    chromium = shutil.which("chromium") or sys.exit("This needs `chromium` on PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = browser.new_page(viewport=WINDOW)
        page.set_default_timeout(PATIENCE_MS)
        yield page


def show_table(page: Page, address: str) -> None:
    page.goto(address)
    page.get_by_text(": plain MF").first.wait_for()
    page.wait_for_timeout(DRAWING_MS)


def show_chart(page: Page) -> dict[str, tuple[int, float]]:
    """Click once, and return the last step and value of each curve on the first chart."""
    page.locator("label:has(input[value=CHART])").click()
    card = page.get_by_test_id("experiment-view-compare-runs-card").first
    card.get_by_text("validation_rmse", exact=True).first.wait_for()
    card.locator(".scatterlayer .trace").nth(1).wait_for(state="attached")
    page.wait_for_timeout(DRAWING_MS)
    curves = card.locator(".js-plotly-plot").evaluate(
        "plot => plot.data.map(curve => [curve.name, curve.x.at(-1), curve.y.at(-1)])"
    )
    return {name: (step, value) for name, step, value in curves if step is not None}


def photograph(folder: Path, out: Path) -> None:
    with ui_address(folder) as address, browser_page() as page:
        show_table(page, address)
        page.screenshot(path=out / "mlflow.png", clip=TABLE_AREA)
        ends = show_chart(page)
        page.screenshot(path=out / "mlflow-chart.png", clip=CHART_AREA)
    for name, (step, value) in ends.items():
        print(f"{name}: the curve ends at step {step}, with {value:.4f}")
    for model in ("social model", "plain MF"):
        if not any(f": {model}" in name for name in ends):
            sys.exit(f"The chart has no curve for the {model}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, help="a folder with mlflow.db, from `compare`")
    parser.add_argument("--out", type=Path, default=IMAGES)
    options = parser.parse_args()
    if options.store:
        return photograph(options.store, options.out)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        subprocess.run([*SPARSEFED, *COMPARISON], cwd=folder, check=True)
        shutil.copy(folder / "comparison" / "protocols.png", options.out)
        photograph(folder, options.out)


if __name__ == "__main__":
    main()
