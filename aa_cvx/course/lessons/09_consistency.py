# %% [markdown]
# # 9. Consistency: do archetypes settle?
#
# Archetypes are computed from $n$ samples, which were drawn from some distribution $\mu$. If they
# settle as $n$ grows, they tell us about $\mu$ and not just about our samples. A method with that
# property is called *consistent*.
#
# The distribution has an archetype problem of its own, in which an integral takes the place of the
# mean over the samples. The paper calls its objective
#
# $$
# F_\mu^2(Z) = \int \mathrm{dist}^2\big(x, \mathrm{co}(Z)\big) \, d\mu(x).
# $$
#
# Its archetypes must lie in the hull of the *support* of $\mu$, the region where samples can fall.
# The paper proves that if the support is bounded, the best archetypes of the samples approach best
# archetypes of $\mu$.
#
# To say so, we need a distance between two sets of archetypes $A$ and $B$, whose order means
# nothing. Pair each point of $B$ with its own point of $A$, and measure the longest distance within
# a pair. The *bottleneck distance* is the least such length over all pairings $\sigma$:
#
# $$
# d_{2,\infty}(A, B) = \min_\sigma \max_l \lVert a_{\sigma(l)} - b_l \rVert .
# $$
#
# ## The disk
#
# For the uniform distribution on a disk, the paper finds the limit: a regular polygon with its
# corners on the circle, turned in any direction. It also has a formula for that polygon's
# objective. We check the formula by *quadrature*, which replaces the integral by a weighted sum
# over a fine grid.

# %%
from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, bootstrap, theory
from aa_cvx.course import check

disk, triangle = theory.disk_quadrature(), theory.regular_polygon(k=3)
print(f"by the formula: {theory.disk_optimum(k=3):.6f}")
print(f"by quadrature:  {disk.objective(triangle):.6f}")

# %% [markdown]
# `consistency_study` draws five data sets of each size and fits them. It measures each fit's
# bottleneck distance from the limit, after turning the limit to suit it best.

# %%
study = theory.consistency_study(
    theory.sample_disk,
    n_archetypes=3,
    sizes=[30, 300, 3000],
    repeats=5,
    population=disk,
    limit=triangle,
    up_to_rotation=True,
    n_init=2,  # The number of starts for each fit.
    random_state=0,
)

figure, axes = plt.subplots(1, 3, figsize=(8, 3.6), sharex=True, sharey=True, layout="constrained")
for row, ax in enumerate(axes):
    circle = ax.add_patch(plt.Circle((0, 0), radius=1, color="gainsboro"))
    for Z in study.archetypes[row]:
        (hull,) = ax.plot(*np.vstack([Z, Z[0]]).T, color="firebrick", linewidth=1)
    distance = study.distance[row].mean()
    ax.set(aspect="equal", title=f"n = {study.sizes[row]}\nmean distance {distance:.2f}")
labels = ["support of the distribution", "archetypes' hull for one data set"]
figure.legend([circle, hull], labels, loc="outside lower center", ncols=2)
plt.show()

# %% [markdown]
# The triangles never agree on a direction, but each comes close to one of the best triangles.
#
# How fast? The *excess* of a fit is the amount by which its $F_\mu^2$ exceeds that of the limit.
# For the disk, the paper bounds it by a multiple of $(\log n / n)^{1/2}$. If we fit a power of $n$
# to our measurements, we find a faster fall than that bound promises.

# %%
print(f"The excess falls like n to the power {study.excess_rate:.1f}.")

# %% [markdown]
# ## Unbounded support
#
# Samples from a normal distribution can fall anywhere. Their hull keeps growing, the archetypes
# follow it, and there is no limit. The paper proves that for such a distribution, the variance
# penalty of lesson 5 restores consistency, with any $\alpha > 0$. Watch the area of the archetypes'
# triangle:

# %%
X = theory.sample_normal(n=30_000, random_state=0)
for n in 300, 3000, 30_000:
    areas = []
    for alpha in 0, 1:
        model = ArchetypalAnalysis(3, alpha=alpha, backend="active-set", n_init=1, random_state=0)
        areas.append(theory.polygon_area(model.fit(X[:n]).archetypes_))
    print(f"n = {n:>5}: the area is {areas[0]:3.0f} at α = 0, and {areas[1]:.1f} at α = 1")

normal = theory.normal_quadrature(rings=60)
limit = theory.best_regular_polygon(normal, k=3, alpha=1)
print(f"The distribution's best regular triangle at α = 1 has {theory.polygon_area(limit):.2f}.")

# %% [markdown]
# The command `aa-cvx reproduce` runs these experiments at the paper's sizes.
#
# ## With only one data set
#
# In practice we cannot draw more data. The *bootstrap* imitates it by drawing $n$ of our own rows
# with replacement, and fitting again. Each such fit is a *replicate*, and the replicates' spread
# shows how much the archetypes depend on the samples that we happen to have. We try it on samples
# from a triangle, whose best archetypes, unlike the disk's, are unique.

# %%
corners = np.array([[0, 0], [4, 0.5], [1.5, 3]])
X = np.random.default_rng(seed=0).dirichlet([1, 1, 1], size=200) @ corners
model = ArchetypalAnalysis(n_archetypes=3, backend="active-set", n_init=1, random_state=0).fit(X)
bootstrap(model, X, n_replicates=30, random_state=0)

# %% [markdown]
# The intervals lean inwards, away from the true corners. No replicate can leave the hull of the
# rows that we have, so the bootstrap measures stability, and cannot reveal extremes that were never
# observed.

# %% [markdown]
# ## Exercises
#
# ### Exercise 9.1: the bottleneck distance
#
# Compute $d_{2,\infty}$ from its definition. The sets are small, so you can try every pairing with
# `permutations`.


# %% tags=["starter"]
def bottleneck(A, B):
    """Return the bottleneck distance between the rows of A and those of B."""
    ...  # Your code goes here.


check("9.1", bottleneck)

# %% [markdown] tags=["answer"]
# It is not enough to send each point to its nearest neighbour in the other set, because two points
# might choose the same one. There are $k!$ pairings, so `theory.bottleneck_distance` uses a
# matching algorithm instead.


# %% tags=["answer"]
def bottleneck(A, B):
    """Return the bottleneck distance between the rows of A and those of B."""
    return min(np.linalg.norm(np.array(order) - B, axis=1).max() for order in permutations(A))


check("9.1", bottleneck)

# %% [markdown]
# ### Exercise 9.2: the uniform distribution on an interval
#
# Let $\mu$ be uniform on $[0, 1]$, and take two archetypes with
# $0 \le \text{low} \le \text{high} \le 1$. Work out $F_\mu^2$ by hand. Which archetypes are best?


# %% tags=["starter"]
def population_objective(low, high):
    """Return the integral of the squared distance from x to the interval [low, high]."""
    ...  # Your code goes here.


check("9.2", population_objective)

# %% [markdown] tags=["answer"]
# Only the two uncovered ends count, and an end of length $e$ adds $\int_0^e x^2 \, dx = e^3 / 3$.
# The best archetypes are 0 and 1, where the objective is zero.


# %% tags=["answer"]
def population_objective(low, high):
    """Return the integral of the squared distance from x to the interval [low, high]."""
    return (low**3 + (1 - high) ** 3) / 3


check("9.2", population_objective)

# %% [markdown]
# ### Exercise 9.3: a rate of convergence
#
# Suppose that an error behaves like $c \, n^p$. Estimate $p$ from measurements at several sizes, by
# least squares on a suitable scale. Then predict $p$ for the excess in exercise 9.2.


# %% tags=["starter"]
def exponent(sizes, errors):
    """Return the exponent p of the power law that fits best."""
    ...  # Your code goes here.


check("9.3", exponent)

# %% [markdown] tags=["answer"]
# A power law is a straight line on logarithmic scales, and $p$ is its slope. On the interval, the
# fitted archetypes are the smallest and the largest sample. Each is about $1/n$ from its end, so
# the distance falls like $n^{-1}$ and the excess like $n^{-3}$.


# %% tags=["answer"]
def exponent(sizes, errors):
    """Return the exponent p of the power law that fits best."""
    return np.polyfit(np.log(sizes), np.log(errors), deg=1)[0]


check("9.3", exponent)
