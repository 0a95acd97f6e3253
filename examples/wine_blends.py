"""Base wines that a cellar could really make: archetypes under a label's limits.

An archetype is a convex mix of samples, so it is a recipe for a blend. The plain fit picks
extremes, whatever their strength. Here each base wine must have 12.5 to 13.5% alcohol and at most
3 units of malic acid. Every blend of them then does too.

Usage: python examples/wine_blends.py
"""

from pathlib import Path

import pandas as pd

from aa_cvx import ArchetypalAnalysis

WINE = pd.read_csv(Path(__file__).parent / "data" / "wine.csv").drop(columns="cultivar")
ALCOHOL, MALIC_ACID = map(WINE.columns.get_loc, ["alcohol", "malic_acid"])


def label_limits(a, j):
    return [a[ALCOHOL] >= 12.5, a[ALCOHOL] <= 13.5, a[MALIC_ACID] <= 3]


def main():
    options = {"standardize": True, "n_init": 3, "random_state": 0}
    plain = ArchetypalAnalysis(3, **options).fit(WINE)
    limited = ArchetypalAnalysis(3, constraints=label_limits, **options).fit(WINE)
    for name, model in ("Plain", plain), ("Within the limits", limited):
        table = pd.DataFrame(model.archetypes_, columns=WINE.columns)
        print(f"{name}: explains {model.explained_variance_ratio_:.1%}. {model.certificate_}")
        print(table[["alcohol", "malic_acid", "color_intensity", "proline"]].round(2), end="\n\n")
    for j, shares in enumerate(limited.arch_coefficients_):
        recipe = pd.Series(shares).sort_values(ascending=False).loc[lambda share: share > 0.005]
        print(f"Base wine {j}:", ", ".join(f"{s:.0%} of row {row}" for row, s in recipe.items()))
    return plain, limited


if __name__ == "__main__":
    main()
