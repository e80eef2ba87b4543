"""The recipes of docs/orders.md, run as they are printed."""

import json
import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sparsefed.cli.commands.data import app
from sparsefed.config.load import load_config
from sparsefed.data.ratings import load_ratings
from tests.support.tables import ORDERS, rating_set

PAGE = (Path(__file__).parents[2] / "docs" / "orders.md").read_text()
RECIPES = dict(re.findall(r"(?ms)^## ([^\n]+)\n[^#`]*(?:`[^`]+`[^#`]*)*```yaml\n(.*?)```", PAGE))
SHOP = """
    CREATE TABLE orders (id, customer_id, placed_at, status);
    CREATE TABLE order_lines (order_id, sku, quantity);
    INSERT INTO orders VALUES (1, '007', '2024-03-01', 'paid'), (2, '7', '2024-03-02', 'paid'),
        (3, '7', '2024-03-03', 'cancelled'), (4, '007', '2024-03-04', 'returned');
    INSERT INTO order_lines VALUES (1, 'tea', 2), (1, 'mug', 1), (2, 'mug', 1), (3, 'pot', 1),
        (4, 'mug', -1);
"""
RESULTS = {
    "Order lines": {
        ("ann@x.example", "T1", 3),
        ("ann@x.example", "M1", 1),
        ("bob@x.example", "T1", 2),
    },
    "An event log": {("1", "12", 1), ("2", "11", 1)},
    "Baskets": {
        *(("ann", "Tea", 1), ("ann", "Mug", 1), ("bob", "Tea", 1)),
        *(("cat", "Mug", 1), ("cat", "Tea", 1), ("dan", "Mug", 1)),
    },
    "A database": {("007", "tea", 2), ("7", "mug", 1)},
}


def test_every_recipe_is_tried():
    assert list(RECIPES) == list(RESULTS) and PAGE.count("```yaml") == len(RESULTS)


@pytest.mark.parametrize("title", RESULTS)
def test_a_recipe_gives_the_right_ratings_without_a_warning(tmp_path, monkeypatch, caplog, title):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ORDERS, "exports")
    shutil.copy("exports/line-items.csv", "exports/orders_export_1.csv")
    with closing(sqlite3.connect("exports/shop.db")) as database:
        database.executescript(SHOP)
    Path("shop.yaml").write_text(RECIPES[title])

    command = shlex.split(re.search(r"```sh\nsparsefed data (.*)", PAGE)[1])
    printed = CliRunner().invoke(app, [*command, "--json"], catch_exceptions=False).stdout
    assert json.loads(printed)["ratings"] == len(RESULTS[title])
    assert rating_set(load_ratings(load_config("shop.yaml"))) == RESULTS[title]
    assert not caplog.messages
