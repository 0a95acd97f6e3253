import sys

import numpy as np
import pytest

from aa_cvx import DataWarning, InputError, theory
from aa_cvx.course import explore
from aa_cvx.plots.steps import Frames

pytest.importorskip("ipywidgets")
X = theory.sample_disk(25, random_state=0)


def test_the_sliders_choose_the_step_that_is_drawn(monkeypatch):
    drawn, replace = [], Frames.replace
    monkeypatch.setattr(Frames, "replace", lambda *args: (drawn.append(args[2]), replace(*args)))
    widget = explore(X)
    (k, alpha), (step, play) = (row.children for row in widget.children[:2])
    first = bytes(widget.children[2].value)
    assert first.startswith(b"\x89PNG")
    assert (drawn[-1].kind, drawn[-1].iteration, len(drawn[-1].archetypes)) == ("B", 0, 3)

    step.value = 6
    assert (drawn[-1].kind, drawn[-1].iteration, drawn[-1].index) == ("A", 1, 1)
    assert widget._repr_mimebundle_()["image/png"] == bytes(widget.children[2].value) != first

    step.value = step.max
    k.value = 1  # This fit is over long before the step at which the slider stood.
    assert step.value == step.max == play.max < 6
    assert drawn[-1].archetypes[0] == pytest.approx(X.mean(axis=0))

    k.value, alpha.value = 4, 10
    step.value = step.max
    Z = drawn[-1].archetypes
    assert len(Z) == 4
    assert theory.variance(Z) < 0.02 * theory.variance(X)


def test_more_archetypes_than_rows_and_more_columns_than_two():
    with pytest.warns(DataWarning, match="redundant"):
        widget = explore(np.random.default_rng(0).normal(size=(4, 5)), n_archetypes=9, alpha=0.25)
    assert [slider.value for slider in widget.children[0].children] == [9, 0.25]


def test_bad_input_is_named():
    with pytest.raises(InputError, match="alpha"):
        explore(X, alpha=-1)


def test_without_ipywidgets_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match=r"\[course\]"):
        explore(X)
