import io
import itertools
import sys
import types

import pytest

from rcgrid import _progress


def test_a_notebook_gets_a_count_that_is_wiped_at_the_end_and_no_warning(monkeypatch, capsys):
    clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(_progress, "time", clock)
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    assert list(_progress.track("abc", "Working", 3)) == ["a", "b", "c"]
    lines = [line.strip() for line in capsys.readouterr().err.split("\r")]
    assert lines == ["", "Working: 1 of 3", "Working: 2 of 3", "Working: 3 of 3", "", ""]


@pytest.mark.parametrize("is_closed", [False, True])
def test_work_goes_on_where_there_is_no_standard_error(monkeypatch, is_closed):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed if is_closed else None)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    _progress.announce_compiling.__wrapped__(is_kept=True)
    assert list(_progress.track("abc", "Working", 3)) == ["a", "b", "c"]
