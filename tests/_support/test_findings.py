import ast
import copy
import pickle
import re
from pathlib import Path

import pytest

import pyident
from pyident._support.findings import warn

ROOT = Path(__file__).parents[2]


def test_a_finding_is_a_string_that_keeps_its_code():
    finding = pyident.Finding("no-response", "y ignores u.", "u", "serious")
    for each in (finding, pickle.loads(pickle.dumps(finding)), copy.deepcopy(finding)):
        assert each == "y ignores u."
        assert (each.code, each.subject, each.severity) == ("no-response", "u", "serious")


def test_a_warning_carries_its_finding_and_points_at_the_caller():
    with pytest.warns(pyident.PyidentWarning) as caught:
        warn(pyident.Finding("no-response", "y ignores u."))
    assert (caught[0].message.finding.code, caught[0].filename) == ("no-response", __file__)


def test_the_manual_lists_each_code_once_and_no_other():
    made = {
        node.args[0].value
        for file in (ROOT / "pyident").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == "Finding"
        and node.args
        and isinstance(node.args[0], ast.Constant)
    }
    table = (ROOT / "docs" / "findings.md").read_text("utf-8").partition("## Codes")[2]
    assert sorted(re.findall(r"^\| `([\w-]+)`", table, re.MULTILINE)) == sorted(made)
