import runpy
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_wine

EXAMPLE = Path(__file__).parents[2] / "examples" / "audit_other_tools.py"


@pytest.mark.parametrize("package", ["archetypes", "py_pcha"])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_example_rejects_an_unfinished_fit_and_finishes_it(package, capsys, monkeypatch):
    monkeypatch.setattr(np, "mat", None, raising=False)  # So that the example's patch is undone.
    example = runpy.run_path(str(EXAMPLE))
    example["audit_and_improve"](load_wine().data[::3], example[f"fit_with_{package}"])
    out = capsys.readouterr().out
    assert "\nNot certified" in "\n" + out
    assert out.endswith("Certified: True.\n")
