import base64
import io
import re
from itertools import islice

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

from aa_cvx import ArchetypalAnalysis, SimplexQP, iter_steps, theory
from aa_cvx.plots import animate_steps, plot_qp, plot_step
from aa_cvx.plots.style import new_figure

X = theory.sample_disk(30, 0)


def steps(data=X, k=3):
    return iter_steps(data, k, backend="active-set", accelerate=False, random_state=0)


def axes():
    return new_figure((4, 3)).subplots()


def drawn(ax, label):
    return next(artist for artist in ax.collections if artist.get_label() == label)


def test_a_line_joins_the_target_to_its_answer():
    ax = plot_qp(SimplexQP([[0, 0], [4, 0], [0, 4]], [4, 2]), [0, 0.75, 0.25], ax=axes())
    assert drawn(ax, "projection").get_segments()[0].tolist() == [[4, 2], [3, 1]]


def test_an_a_step_shows_its_target_and_the_moved_archetype():
    _, step = islice(steps(), 2)
    ax = plot_step(X, step, ax=axes())
    line = np.array([step.qp.targets[0], step.archetypes[0]])
    assert drawn(ax, "projection").get_segments()[0] == pytest.approx(line)
    assert np.array_equal(drawn(ax, "working set").get_offsets(), X[step.working_set])


def test_flat_data_in_more_dimensions_keeps_its_distances():
    tilted = X @ np.linalg.qr(np.random.default_rng(0).normal(size=(5, 2)))[0].T + 7
    step = next(steps(tilted))
    lines = np.array(drawn(plot_step(tilted, step, ax=axes()), "projection").get_segments())
    assert np.square(np.diff(lines, axis=1)).sum() / len(X) == pytest.approx(step.objective)


@pytest.mark.parametrize(("data", "k"), [(X, 3), (X[:, :1], 2), (np.ones((4, 3)), 1)])
def test_the_animation_has_a_frame_for_each_step(data, k, tmp_path):
    animation = animate_steps(data, steps(data, k), max_frames=2, ax=axes())
    animation.save(tmp_path / "fit.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "fit.gif") as gif:
        assert gif.n_frames == 2


def test_a_notebook_plays_the_animation_and_shows_no_still_picture_after_it():
    plt.switch_backend("Agg")
    before = plt.get_fignums()
    html = animate_steps(X, steps(), max_frames=2)._repr_html_()
    with Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*)"', html)[1]))) as gif:
        assert (gif.n_frames, gif.info["loop"]) == (2, 0)
    assert plt.get_fignums() == before


def test_a_figure_of_its_own_explains_every_mark():
    plt.switch_backend("Agg")
    _, step = islice(steps(), 2)
    marks = {"samples", "data's hull", "archetypes", "archetypes' hull", "projection", "target"}
    for rings, more in (True, {"working set"}), (False, set()):
        ax = plot_step(X, step, working_set=rings)
        assert {text.get_text() for text in ax.get_legend().texts} == marks | more
        plt.close(ax.figure)


def test_a_joint_a_step_has_a_working_set_but_no_target(tmp_path):
    model = ArchetypalAnalysis(3, archetype_rules=lambda Z: [Z[0, 0] == Z[1, 0]], random_state=0)
    taken = list(islice(model.iter_steps(X), 3))
    joint = next(step for step in taken if step.qp is None)
    ax = plot_step(X, joint, ax=axes())
    assert ax.get_title().startswith("A-step for all archetypes")
    assert np.array_equal(drawn(ax, "working set").get_offsets(), X[joint.working_set])
    assert "target" not in ax.get_legend_handles_labels()[1]
    animate_steps(X, taken, ax=axes()).save(tmp_path / "fit.gif", writer="pillow", dpi=20)
    with pytest.raises(ValueError, match="rows"):
        plot_step(X[:2], joint)


def test_a_b_step_with_gaps_joins_the_complete_rows_to_their_mixes():
    gappy = X.copy()
    gappy[:4, 0] = np.nan
    step = next(ArchetypalAnalysis(3, missing="model", random_state=0).iter_steps(gappy))
    assert step.qp is None
    lines = np.array(drawn(plot_step(gappy, step, ax=axes()), "projection").get_segments())
    expected = np.stack([X, step.weights @ step.archetypes], axis=1)[4:]
    assert lines[lines[:, 0, 0].argsort()] == pytest.approx(expected[X[4:, 0].argsort()])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: animate_steps(X, []), "empty"),
        (lambda: plot_step(X, steps()), "iter_steps"),
        (lambda: plot_step(X[:, :1], next(steps())), "columns"),
        (lambda: plot_qp(SimplexQP(X, X[0]), [1, 0]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
