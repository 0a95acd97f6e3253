# %% [markdown]
# # 12. Local and global optima
#
# A certificate proves that no single step can improve a fit. It does not prove that no other fit is
# better, because the objective is not convex in $W$ and $Z$ together. In this lesson we meet a
# certified fit that is not the best, and then find out how to prove that a fit *is* the best.
#
# ## Two certified fits
#
# Our samples lie in six clusters on a ring, and every other cluster is larger. We start one fit at
# the small clusters, and one at the large ones.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, compare_fits, plots, theory
from aa_cvx.course import check

ring = theory.regular_polygon(k=6)
noise = np.random.default_rng(seed=0).normal(scale=0.05, size=(105, 2))
X = np.repeat(ring, [20, 15, 20, 15, 20, 15], axis=0) + noise

fits = {}
for name, start in ("small clusters", ring[1::2]), ("large clusters", ring[::2]):
    fits[name] = model = ArchetypalAnalysis(3, init=start, backend="active-set").fit(X)
    print(f"{name}: objective {model.objective_:.4f}, certified: {model.converged_}")

# %% [markdown]
# Both are certified. To get from the first triangle to the second, all its corners would have to
# turn together, through positions that are worse than either. The first is only a *local optimum*.
# Is the second the *global optimum*, the best of all? More starts could show that it is not, but no
# number of starts can show that it is. For that we need a *floor*: a value that provably no
# archetypes can go below.
#
# ## The PCA floor
#
# The mixes of $k$ archetypes lie in a flat of at most $k - 1$ dimensions, such as a line for
# $k = 2$. Principal component analysis finds the flat that is closest to the samples. So the
# variance that the first $k - 1$ components leave is a floor, and every certificate reports it.

# %%
for k in 1, 2, 3:
    model = ArchetypalAnalysis(k, backend="active-set", random_state=0).fit(X)
    print(f"k = {k}: objective {model.objective_:.4f}, floor {model.certificate_.lower_bound:.4f}")

# %% [markdown]
# For $k = 3$ the flat is the whole plane, so this floor is zero and tells us nothing.
#
# ## A floor from a grid
#
# Pushing the archetypes outwards only makes their triangle larger. So some best triangle has its
# corners on the boundary of the data's hull. Let us put a grid of points on that boundary,
# including the hull's corners and at most $h$ apart, and try every triangle on the grid.

# %%
from itertools import combinations

from scipy.spatial import ConvexHull

corners = X[ConvexHull(X).vertices]


def boundary_grid(h):
    """Return points on the hull's boundary, in order and at most h apart."""
    pieces = []
    for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        count = int(np.ceil(np.linalg.norm(b - a) / h))
        pieces.append(np.linspace(a, b, count, endpoint=False))
    return np.vstack(pieces)


def side_cost(a, b):
    """Return the part of the objective that is due to the samples beyond the side from a to b."""
    side, offsets = b - a, X - a
    beyond = offsets[offsets @ [side[1], -side[0]] > 1e-12]
    along = np.clip(beyond @ side / (side @ side), 0, 1)
    return np.square(beyond - np.outer(along, side)).sum() / len(X)


def best_on_grid(grid):
    """Return the least objective of a triangle with its corners on the grid."""
    cost = [[side_cost(a, b) if (a != b).any() else 0 for b in grid] for a in grid]
    triangles = combinations(range(len(grid)), 3)
    return min(cost[i][j] + cost[j][m] + cost[m][i] for i, j, m in triangles)


# %% [markdown]
# A sample outside the triangle lies beyond exactly one side, which is why we may add up the costs
# of the sides.
#
# The best triangle of all need not be on the grid, but the grid cannot miss it by much. The proof
# has two lines.
#
# 1. Move each best archetype $z_l$ at random to one of the two grid points beside it, with chances
#    that keep its mean at $z_l$. Its variance is then at most $h^2/4$.
# 2. Keep the coefficients. A sample's mix $\sum_l w_l z_l$ keeps its mean too, so the mean of the
#    objective rises only by the mixes' variance, $\sum_l w_l^2 \, \mathrm{Var}(z_l) \le h^2/4$.
#
# Some outcome is at least as good as the mean, and every outcome is on the grid. Therefore
#
# $$
# \text{best on the grid} - h^2/4 \;\le\; \text{the global optimum} \;\le\; \text{best on the grid}.
# $$

# %%
for h in 0.4, 0.2, 0.1, 0.05:
    best = best_on_grid(boundary_grid(h))
    print(f"h = {h:.2f}: the global optimum is between {best - h**2 / 4:.4f} and {best:.4f}")

# %% [markdown]
# Halving $h$ divides the gap by four. `theory.planar_optimum` goes on until it is one part in a
# million, and stays fast by refining the grid only where a best corner can still be.

# %%
print(theory.planar_optimum(X, k=3))

# %% [markdown]
# ## How good is my fit?
#
# `compare_fits` puts all this together. It audits each fit, searches for a better one, and uses the
# best floor that it can prove.

# %%
comparison = compare_fits(X, fits)
print(comparison)
plots.plot_fit_comparison(comparison, X)
plt.show()

# %% [markdown]
# Beyond the plane, the objective is no longer a sum over sides in a ring, and the PCA floor is all
# that we have. There, `compare_fits` speaks only of the best fit that it has found.

# %% [markdown]
# ## Exercises
#
# ### Exercise 12.1: the PCA floor
#
# Compute the floor for $k$ archetypes from the eigenvalues of the data's covariance matrix. Like
# the objective, it is a mean over the $n$ samples.


# %% tags=["starter"]
def pca_floor(X, k):
    """Return the variance that the best flat through k points leaves unexplained."""
    ...  # Your code goes here.


check("12.1", pca_floor)

# %% [markdown] tags=["answer"]
# Each eigenvalue is the variance along one principal component. The flat takes up the $k - 1$
# largest, and the floor is the sum of the rest.


# %% tags=["answer"]
def pca_floor(X, k):
    """Return the variance that the best flat through k points leaves unexplained."""
    largest_first = np.linalg.eigvalsh(np.cov(X.T, ddof=0))[::-1]
    return largest_first[k - 1 :].sum()


check("12.1", pca_floor)

# %% [markdown]
# ### Exercise 12.2: rounding without bias
#
# An archetype $z$ lies on the segment between the grid points $a$ and $b$. It is moved to $b$ with
# some chance $p$, and otherwise to $a$. Find the $p$ that keeps its mean at $z$, and then its
# variance, which is its mean squared distance from $z$. Where is the variance largest?


# %% tags=["starter"]
def rounding(a, b, z):
    """Return the chance p and the variance."""
    ...  # Your code goes here.


check("12.2", rounding)

# %% [markdown] tags=["answer"]
# The mean is $a + p (b - a)$, so $p$ is the share of the way from $a$ to $b$. With
# $h = \lVert b - a \rVert$, the variance is $p (1 - p) h^2$. It is largest in the middle, where it
# is the $h^2/4$ of the bound.


# %% tags=["answer"]
def rounding(a, b, z):
    """Return the chance p and the variance."""
    h = np.linalg.norm(b - a)
    p = np.linalg.norm(z - a) / h
    return p, p * (1 - p) * h**2


check("12.2", rounding)

# %% [markdown]
# ### Exercise 12.3: what has been proved?
#
# A fit has a known objective, and you know the best objective on a grid of spacing $h$. The fit's
# *excess* is its objective divided by the global optimum, less one. How large can that be at most?
# You may assume that the floor is above zero.


# %% tags=["starter"]
def largest_excess(objective, best_on_grid, h):
    """Return the largest excess that the bound allows."""
    ...  # Your code goes here.


check("12.3", largest_excess)

# %% [markdown] tags=["answer"]
# The excess is largest if the global optimum is right on the floor. Dividing by the best on the
# grid instead gives the *least* that the excess can be.


# %% tags=["answer"]
def largest_excess(objective, best_on_grid, h):
    """Return the largest excess that the bound allows."""
    return objective / (best_on_grid - h**2 / 4) - 1


check("12.3", largest_excess)
