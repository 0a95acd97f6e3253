"""A widget with which a student changes k and α, and steps through the fit."""

from __future__ import annotations

import io
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import as_count, as_matrix, as_non_negative, draw_seed
from aa_cvx.plots.plane import BLUE, GREEN, RED, draw_hull
from aa_cvx.plots.steps import Frames
from aa_cvx.plots.style import axes_or_new, new_figure
from aa_cvx.search.step_by_step import iter_steps
from aa_cvx.theory.samplers import sample_disk

_ALPHAS = (0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
_LARGEST_K, _MOST_ITERATIONS = 8, 30
# Loose enough that the slider's last steps still show some change.
_TOLERANCE = 1e-3


def explore(
    X: ArrayLike | None = None, n_archetypes: int = 3, *, alpha: float = 0.0, random_state: Any = 0
) -> Any:
    """Make sliders for k, α and the step, above a picture of that step and of the objective.

    The fit is the paper's plain alternation, for up to 30 iterations. It starts from k rows that
    lie far apart, moved halfway to the mean. It needs ipywidgets, from the extra ``course``.

    Parameters
    ----------
    X : array-like of shape (n, d), optional
        By default, 80 samples from a disk. More than two columns are projected onto two principal
        components.
    n_archetypes, alpha
        Where the sliders for k and α stand at first.
    random_state : int, numpy.random.Generator or None
        Decides the start.

    Returns
    -------
    ipywidgets.VBox
        It shows as the last line of a notebook's cell.
    """
    try:
        import ipywidgets as widgets
    except ImportError as error:
        raise ImportError(
            "The sliders need ipywidgets. Install it, or aa-cvx with its extra [course], and start "
            "Jupyter again."
        ) from error

    table = sample_disk(80, random_state=0) if X is None else as_matrix(X, "X")
    k, alpha = as_count(n_archetypes, "n_archetypes"), as_non_negative(alpha, "alpha")
    fit = _ShownFit(table, draw_seed(random_state))
    on_release = {"continuous_update": False, "style": {"description_width": "2.5em"}}
    k_slider = widgets.IntSlider(k, 1, max(k, _LARGEST_K), description="k", **on_release)
    alphas = [(f"{value:g}", value) for value in sorted({*_ALPHAS, alpha})]
    alpha_slider = widgets.SelectionSlider(
        options=alphas, value=alpha, description="α", **on_release
    )
    step = widgets.IntSlider(description="step", **on_release)
    play = widgets.Play(interval=800, show_repeat=False)
    picture = widgets.Image(format="png", layout={"max_width": "100%", "width": "54em"})

    def show(change: Any = None) -> None:
        picture.value = fit.picture(step.value)

    def refit(change: Any = None) -> None:
        fit.run(k_slider.value, alpha_slider.value)
        step.max = play.max = len(fit.steps) - 1
        show()

    refit()
    widgets.jslink((play, "value"), (step, "value"))
    step.observe(show, "value")
    k_slider.observe(refit, "value")
    alpha_slider.observe(refit, "value")

    class Explorer(widgets.VBox):
        def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
            """Add the picture, for viewers that run no widgets."""
            still = {"image/png": bytes(picture.value), "text/plain": "Sliders for a fit"}
            return super()._repr_mimebundle_(**options) | still

    return Explorer([widgets.HBox([k_slider, alpha_slider]), widgets.HBox([step, play]), picture])


class _ShownFit:
    """The steps of the latest fit, and the figure that they are drawn in."""

    def __init__(self, X: np.ndarray, seed: int) -> None:
        self._X, self._first = X, int(np.random.default_rng(seed).integers(len(X)))
        self._figure = new_figure((9.5, 4))
        self._plane, self._curve = map(
            axes_or_new, self._figure.subplots(1, 2, width_ratios=[5, 3])
        )

    def run(self, k: int, alpha: float) -> None:
        X, rows = self._X, [self._first]
        while len(rows) < k:
            rows.append(int(cdist(X, X[rows]).min(axis=1).argmax()))
        start = (X[rows] + X.mean(axis=0)) / 2
        options: dict[str, Any] = {"backend": "active-set", "accelerate": False, "tol": _TOLERANCE}
        steps = iter_steps(X, k, alpha=alpha, init=start, **options)
        self.steps = list(islice(steps, _MOST_ITERATIONS * (k + 1)))
        self._frames = Frames(X, self.steps, working_set=False)

    def picture(self, position: int) -> bytes:
        step, objectives = self.steps[position], [step.objective for step in self.steps]
        self._frames.replace(self._plane, step)
        last = self._frames.plane(self.steps[-1].archetypes)
        draw_hull(
            self._plane, last, color=GREEN, linestyle=":", linewidth=2, label="after the last step"
        )
        self._frames.add_legend(self._plane)

        self._curve.clear()
        self._curve.plot(objectives, color=BLUE, label="every step")
        self._curve.plot(position, step.objective, "o", color=RED, clip_on=False, label="this step")
        self._curve.set(xlabel="step", ylabel="objective", ylim=(0, None))
        self._curve.legend(frameon=False, fontsize="small")
        self._figure.savefig(png := io.BytesIO(), format="png", dpi=90)
        return png.getvalue()
