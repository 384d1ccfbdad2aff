"""Seeded results stay as they were recorded. Record them again only for a deliberate correction."""

import json
import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE.parent / "scripts" / "record_results.py"))


def test_no_recorded_result_has_moved():
    recorded = json.loads((HERE / "recorded_results.json").read_text())
    # Optimisers stop within about 1e-5 of their optimum, at a place that differs by processor.
    assert SCRIPT["differences"](recorded, SCRIPT["record"](exact_only=True), 1e-3) == []


def test_the_comparison_notices_two_entries_that_swap_places():
    before, after = ({"a": SCRIPT["digest"](values)} for values in ([1, 2, 3], [2, 1, 3]))
    assert SCRIPT["differences"](before, after, 1e-3)
