"""How well each variant of the model recovers planted archetypes.

Usage: python examples/robust_fits.py [FIGURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from aa_cvx import ArchetypalAnalysis
from aa_cvx.theory import bottleneck_distance

N_ROWS, NOISE, OUTLIER_DISTANCE = 1000, 0.01, 5.0
CORNERS = np.array([[np.cos(t), np.sin(t)] for t in np.radians([90, 210, 330])])
AGAINST_OUTLIERS = {
    "plain": {},
    "Huber": {"loss": "huber"},
    "peel=0.02": {"peel": 0.02},
    "alpha=0.01": {"alpha": 0.01},
}
WITHOUT_PURE_SAMPLES = {"plain": {}, **{f"relax={r}": {"relax": r} for r in (0.2, 0.4, 0.8)}}
# The number of columns, the share of outliers, the largest weight in a mix, and the models.
CASES = {
    "1% outliers, 10 columns": (10, 0.01, 1.0, AGAINST_OUTLIERS),
    "1% outliers, 2 columns": (2, 0.01, 1.0, AGAINST_OUTLIERS),
    "No pure samples, 10 columns": (10, 0.0, 0.8, WITHOUT_PURE_SAMPLES),
}


def planted(n_columns, outlier_share, purest, seed):
    """Return noisy mixes of a triangle that lies in the first two columns, and its corners."""
    rng = np.random.default_rng(seed)
    corners = np.pad(CORNERS, ((0, 0), (0, n_columns - 2)))
    mixes = rng.dirichlet(np.full(3, 0.5), 3 * N_ROWS)
    X = mixes[mixes.max(axis=1) <= purest][:N_ROWS] @ corners
    X += NOISE * rng.normal(size=X.shape)
    outliers = rng.normal(size=(round(outlier_share * N_ROWS), n_columns))
    X[: len(outliers)] = OUTLIER_DISTANCE * outliers / np.linalg.norm(outliers, axis=1)[:, None]
    return X, corners


def study(case, seeds):
    """Fit each model to each seed's data; return the archetypes and their errors, by model."""
    *shape, models = CASES[case]
    fits = {name: [] for name in models}
    for seed in seeds:
        X, corners = planted(*shape, seed)
        for name, options in models.items():
            model = ArchetypalAnalysis(3, backend="active-set", random_state=seed, **options).fit(X)
            fits[name].append((model.archetypes_, bottleneck_distance(model.archetypes_, corners)))
    return fits


def main(figure_path=None, seeds=range(10)):
    figure = Figure(figsize=(11, 8.4), layout="constrained")
    for case, row in zip(CASES, figure.subfigures(len(CASES)), strict=True):
        row.suptitle(case, fontweight="bold")
        X, _ = planted(*CASES[case][:3], seeds[0])
        for ax, (name, fits) in zip(row.subplots(1, 4), study(case, seeds).items(), strict=True):
            errors = [error for _, error in fits]
            print(f"| {case} | {name} | {np.median(errors):.3f} | {max(errors):.3f} |")
            ax.scatter(*X[:, :2].T, s=3, color="#8a8a8a", linewidths=0)
            ax.fill(*CORNERS.T, fill=False, linestyle="--", label="truth")
            ax.fill(*fits[0][0][:, :2].T, fill=False, color="#d55e00", linewidth=2, label="fit")
            reach = max(1.3, 1.1 * np.abs(fits[0][0][:, :2]).max())
            ax.set(aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
            ax.set_title(f"{name}: error {errors[0]:.2f}", fontsize=10)
    figure.axes[0].legend(loc="lower center", ncols=2, fontsize=8, frameon=False)
    if figure_path:
        figure.savefig(figure_path, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:2])
