"""Draw the README's picture from a real fit: ``python docs/make_idea.py``."""

from pathlib import Path

import numpy as np

from aa_cvx import ArchetypalAnalysis, b_step
from aa_cvx.plots import plot_qp
from aa_cvx.plots.plane import GREEN, RED, draw_hull
from aa_cvx.plots.style import INK, MUTED, new_figure

NAMES = ("A1", "A2", "A3")

rng = np.random.default_rng(4)
pure = np.array([[0, 0], [7.5, 0.5], [3, 3.4]])
X = rng.dirichlet([0.9] * 3, size=260) @ pure + rng.normal(scale=0.3, size=(260, 2))
model = ArchetypalAnalysis(3, backend="active-set", random_state=0).fit(X)
Z, W = model.archetypes_, model.coefficients_

figure = new_figure((8.6, 4))
ax = plot_qp(b_step(X, Z), W, ax=figure.subplots())
draw_hull(ax, X)
ax.set_axis_off()
ax.margins(0.13, 0.06)

row = np.linalg.norm(W - [0.2, 0.3, 0.5], axis=1).argmin()
ax.plot(*X[row], "o", color=GREEN, markersize=9, zorder=5)
for name, archetype, weight, side in zip(
    NAMES, Z, W[row], [(-20, -4), (0, 9), (20, -4)], strict=True
):
    ax.plot(*np.transpose([X[row], archetype]), color=GREEN, linewidth=4 * weight)
    style = {"color": RED, "fontsize": 14, "fontweight": "bold", "ha": "center"}
    ax.annotate(name, archetype, xytext=side, textcoords="offset points", **style)


def explain(text, point, place, color):
    ax.annotate(
        text,
        point,
        xytext=place,
        textcoords="axes fraction",
        color=color,
        fontsize=11,
        va="top",
        arrowprops={"arrowstyle": "-", "color": MUTED, "linewidth": 0.7, "shrinkB": 5},
    )


mix = " + ".join(f"{weight:.2f} {name}" for name, weight in zip(NAMES, W[row], strict=True))
misses = np.linalg.norm(X - W @ Z, axis=1)
explain("Archetypes are extremes,\neach a mix of samples.", Z[1], (0.02, 0.97), RED)
explain(f"Samples are mixes of archetypes:\n{mix}", X[row], (0.67, 0.92), GREEN)
explain(
    "The fit minimises the\nsquared distances of\nthe samples left outside.",
    X[np.argmax(misses * (W[:, 2] < 1e-9))],
    (-0.08, 0.7),
    INK,
)
figure.savefig(Path(__file__).parent / "images" / "idea.png", dpi=110, bbox_inches="tight")
