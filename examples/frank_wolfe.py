"""Put a solver of your own beside the built-in ones, and draw each one's gap against time.

python examples/frank_wolfe.py [PICTURE.png]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from aa_cvx import SimplexQP, plots
from aa_cvx.analysis import compare_on_problems


def frank_wolfe(qp, accuracy):
    """Pairwise Frank–Wolfe: move weight from the worst point in use to the best of all."""
    qp = qp.normalized()
    P, weights = qp.points, np.zeros(qp.shape)
    for w, target, scale in zip(weights, qp.targets, qp.scale, strict=True):
        w[0] = 1.0
        residual = P[0] - target
        while True:
            gradient = 2 * P @ residual
            best, worst = gradient.argmin(), np.where(w > 0, gradient, -np.inf).argmax()
            if gradient @ w - gradient[best] <= accuracy * scale:  # This is the certificate's gap.
                break
            direction = P[best] - P[worst]
            step = min(w[worst], -(residual @ direction) / (direction @ direction))
            w[best] += step
            w[worst] -= step
            residual += step * direction
    return weights


def main(picture="gap-against-time.png", **options):
    wine = pd.read_csv(Path(__file__).parent / "data" / "wine.csv").select_dtypes("number")
    X = (wine - wine.mean()) / wine.std()
    # Which mix of the wines is nearest to one that is at the upper quartile of every column?
    problem = SimplexQP(points=X, targets=X.quantile(0.75))
    backends = [frank_wolfe, "projected-gradient", "osqp", "scs", "clarabel"]
    accuracies = np.logspace(-1, -10, 10)
    comparison = compare_on_problems({"wine": problem}, backends, accuracies=accuracies, **options)
    print(comparison.to_frame("ranking").to_string(index=False))
    ax = plots.plot_gap_against_time(comparison)
    ax.figure.savefig(picture, dpi=110, bbox_inches="tight")
    return comparison


if __name__ == "__main__":
    main(*sys.argv[1:2])
