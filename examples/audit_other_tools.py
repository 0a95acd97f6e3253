"""Audit the fits of two other packages, then improve them by starting from them.

They are optional: pip install archetypes py_pcha
"""

from importlib.util import find_spec

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from aa_cvx import ArchetypalAnalysis, verify

K = 5


def fit_with_archetypes(X):
    from archetypes import AA

    model = AA(K, random_state=0).fit(X)
    return model.archetypes_, model.coefficients_, model.arch_coefficients_


def fit_with_py_pcha(X):
    np.mat = np.asmatrix  # noqa: NPY201 (py_pcha still uses this name, which NumPy 2 removed)
    from py_pcha import PCHA

    np.random.seed(0)  # noqa: NPY002 (it draws from the global generator)
    archetypes, coefficients, arch_coefficients, *_ = PCHA(X.T, noc=K)
    return archetypes.T, coefficients.T, arch_coefficients.T  # Its samples are columns.


def audit_and_improve(X, fit):
    archetypes, coefficients, arch_coefficients = fit(X)
    before = verify(X, archetypes, coefficients, arch_coefficients)
    print(before)

    model = ArchetypalAnalysis(K, init=np.asarray(archetypes), backend="active-set").fit(X)
    after = verify(X, model.archetypes_)
    print(
        f"\nStarting from it, {model.n_iter_} iterations take the objective from "
        f"{before.objective:.8g} to {after.objective:.8g}. Certified: {after.ok}."
    )


def main():
    # Columns of very different scales are where first-order methods stop short.
    raw = load_breast_cancer().data
    for package, fit in ("archetypes", fit_with_archetypes), ("py_pcha", fit_with_py_pcha):
        if find_spec(package) is None:
            print(f"{package} is not installed. To audit it: pip install {package}")
            continue
        for form, X in ("standardised", scale(raw)), ("raw", raw):
            print(f"\n===== {package} on the {form} breast-cancer data =====")
            audit_and_improve(X, fit)


if __name__ == "__main__":
    main()
