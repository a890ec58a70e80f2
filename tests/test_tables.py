"""The benchmarks write the manual's tables."""

import re
from pathlib import Path

import pytest

from tests.benchmarks import tables


def test_a_run_replaces_only_the_cells_that_it_measured(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- table: t -->\n\n\nAfter\n")
    tables.write(tmp_path, "t", "file", {"a": {"x": 1, "y": 2}, "b": {"x": 3}})
    tables.write(tmp_path, "t", "file", {"b": {"y": 4}})
    table = "| file | x | y |\n| --- | --- | --- |\n| a | 1 | 2 |\n| b | 3 | 4 |\n"
    assert page.read_text() == f"Before\n\n<!-- table: t -->\n\n{table}\nAfter\n"


@pytest.mark.parametrize(
    ("value", "text"), [(0.004, "0.0040"), (9.96, "10"), (1.0, "1.0"), (1749, "1,700")]
)
def test_digits(value, text):
    assert tables.digits(value) == text


def test_no_table_of_the_manual_is_empty():
    text = "".join(page.read_text() for page in Path(tables.MANUAL).glob("*.md"))
    starts = re.findall(r"<!-- table: \w+ -->\n\n(.?)", text)
    assert set(starts) == {"|"}
