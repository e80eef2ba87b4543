import pytest

from sparsefed.data.cells import safe_cell


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\tx", " =1", "＝1", "'=1"])
def test_a_formula_is_made_text(text):
    assert safe_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["ann", "007", "a=b", "-12", "'tis", ""])
def test_other_ids_are_unchanged(text):
    assert safe_cell(text) == text
