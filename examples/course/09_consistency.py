# %% [markdown]
# # 9. Consistency
#
# Archetypes are computed from a sample. Do they settle as it grows? If so, they tell us about the
# distribution $\mu$ behind it, whose own problem is to minimise
#
# $$
# F_\mu^2(Z) = \int d^2\big(x, \mathrm{co}(Z)\big) \, d\mu(x)
# $$
#
# over the hull of its support. The paper proves that when the support is bounded, the sample's
# minimisers approach those of $\mu$. It measures this by the longest move in the best pairing:
#
# $$
# d_{2,\infty}(A, B) = \min_\sigma \max_l \lVert a_{\sigma(l)} - b_l \rVert .
# $$
#
# For the uniform disk the limit is known: a regular inscribed polygon, turned any way.

# %%
import matplotlib.pyplot as plt

from aa_cvx import ArchetypalAnalysis, theory

disk, triangle = theory.disk_quadrature(), theory.regular_polygon(3)
print(f"closed form {theory.disk_optimum(3):.6f}, by quadrature {disk.objective(triangle):.6f}")

study = theory.consistency_study(
    theory.sample_disk,
    3,
    sizes=[30, 300, 3000],
    repeats=5,
    population=disk,
    limit=triangle,
    up_to_rotation=True,
    n_init=2,
    random_state=0,
)

_, axes = plt.subplots(1, 3, figsize=(8, 2.9), sharex=True, sharey=True, layout="constrained")
for row, ax in enumerate(axes):
    ax.add_patch(plt.Circle((0, 0), 1, color="whitesmoke"))
    for Z in study.archetypes[row]:
        ax.plot(*Z[[0, 1, 2, 0]].T, linewidth=1)
    ax.set(aspect="equal", title=f"n = {study.sizes[row]}: {study.distance[row].mean():.2f} away")
plt.show()
assert study.excess_rate < -0.5

# %% [markdown]
# The triangles never agree on a direction, but each comes close to *a* minimiser. The paper also
# bounds how fast $F_\mu$ falls, by $(\log n / n)^{1/2}$ here; we measure a faster fall.
#
# With unbounded support there is no limit. The hull keeps growing, and the archetypes follow it.
# For a distribution like the normal, any $\alpha > 0$ restores consistency:

# %%
X = theory.sample_normal(30_000, 0)
for n in 300, 3000, 30_000:
    free, held = (
        ArchetypalAnalysis(3, alpha=alpha, backend="active-set", random_state=0).fit(X[:n])
        for alpha in (0, 1)
    )
    areas = theory.polygon_area(free.archetypes_), theory.polygon_area(held.archetypes_)
    print(f"n = {n:>5}: area {areas[0]:3.0f} at α = 0, and {areas[1]:.1f} at α = 1")
limit = theory.best_regular_polygon(theory.normal_quadrature(rings=60), 3, alpha=1)
print(f"the limit at α = 1 has area {theory.polygon_area(limit):.2f}")

# %% [markdown]
# `aa-cvx reproduce` runs these experiments at the paper's sizes.
#
# ## Exercise
#
# Take $k = 2$ and the uniform distribution on $[0, 1]$. What is the limit, and how fast is it
# approached?
#
# ### Answer
#
# The archetypes are the smallest and the largest sample, and the limit is $\{0, 1\}$. The gap at
# each end is about $1/n$, and a gap $g$ costs $g^3/3$. So the distance falls like $n^{-1}$ and the
# excess of $F^2$ like $n^{-3}$. `consistency_study` takes any sampler:

# %%
study = theory.consistency_study(
    lambda n, rng: rng.random((n, 1)),
    2,
    sizes=[20, 500],
    repeats=20,
    limit=[[0], [1]],
    n_init=1,
    random_state=0,
)
print(f"exponents: distance {study.distance_rate:.0f}, excess {study.excess_rate:.0f}")
