"""Kernel archetypal analysis: fit in Nystroem's feature space, and map back to the data.

A small cluster in the middle of three others is inside their hull, so it is no archetype of the
plain fit. Under a Gaussian kernel every cluster is a corner.

Usage: python examples/kernel_archetypes.py
"""

import numpy as np
from sklearn.datasets import make_blobs
from sklearn.kernel_approximation import Nystroem
from sklearn.pipeline import make_pipeline

from aa_cvx import ArchetypalAnalysis

CENTRES = np.array([[-4.0, -2.0], [0.0, 0.0], [0.5, 4.5], [4.0, -2.0]])


def main():
    X, _ = make_blobs(400, centers=CENTRES, cluster_std=0.4, random_state=0)
    plain = ArchetypalAnalysis(4, backend="active-set", random_state=0).fit(X)
    kernel = make_pipeline(
        Nystroem(gamma=0.2, n_components=60, random_state=0),
        ArchetypalAnalysis(4, backend="active-set", random_state=0),
    ).fit(X)
    # An archetype is a mix of the rows' features, so the same mix of the rows stands for it.
    mapped_back = kernel[-1].arch_coefficients_ @ X
    print("Plain archetypes:", plain.archetypes_.round(1), sep="\n")
    print("Kernel archetypes, in the data's space:", mapped_back.round(1), sep="\n")
    return plain.archetypes_, mapped_back


if __name__ == "__main__":
    main()
