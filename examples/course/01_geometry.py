# %% [markdown]
# # 1. What is an archetype?
#
# Clustering describes data by its typical members. Archetypal analysis describes it by its extreme
# ones, and writes every sample as a blend of them.
#
# A *convex mix* of points $z_1, \dots, z_k$ is $\sum_l w_l z_l$, with weights $w_l \ge 0$ that sum
# to one. The allowed weights form the *simplex* $\Delta$, and all the mixes together form the
# *convex hull* $\mathrm{co}(Z)$. Three points in the plane give a triangle.
#
# Given samples $x_1, \dots, x_n$, we want the $k$ points whose hull comes closest to them:
#
# $$
# \min_Z \ \frac1n \sum_i d^2\big(x_i, \mathrm{co}(Z)\big)
# \quad \text{subject to} \quad Z \subset \mathrm{co}(X).
# $$
#
# A sample inside the hull costs nothing. The constraint keeps the archetypes believable: each is
# itself a mix of samples. Without it, any huge triangle would be perfect.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, b_step, theory
from aa_cvx.plots import plot_qp

rng = np.random.default_rng(0)
pure = np.array([[0, 0], [4, 0.5], [1.5, 3]])
X = rng.dirichlet([0.7] * 3, size=150) @ pure + rng.normal(scale=0.2, size=(150, 2))

_, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharex=True, sharey=True, layout="constrained")
for k, ax in zip([1, 2, 3], axes, strict=True):
    model = ArchetypalAnalysis(k, backend="active-set", random_state=0).fit(X)
    plot_qp(b_step(X, model.archetypes_), model.coefficients_, ax=ax)
    ax.set_title(f"k = {k}: objective {model.objective_:.3f}")
plt.show()

# %% [markdown]
# The objective is the mean squared length of the orange lines. One archetype is the mean, two
# span the data's long axis, and three find the corners that the data was made from.
#
# A fit gives two sets of weights. `coefficients_` mix the archetypes to approximate each sample,
# and `arch_coefficients_` mix the samples to make each archetype.

# %%
print("sample 0:     ", X[0].round(2))
print("its weights:  ", model.coefficients_[0].round(2))
print("their mix:    ", (model.coefficients_[0] @ model.archetypes_).round(2))
assert np.allclose(model.arch_coefficients_ @ X, model.archetypes_)

# %% [markdown]
# With $W$ for the first and $C$ for the second, the objective is
# $\frac1n \lVert X - WCX \rVert^2$. The product makes it non-convex. But with either factor fixed
# it is a convex problem in the other, so we alternate. The next two lessons are the two halves.
#
# ## Exercise
#
# What is the smallest $k$ for which the objective is zero?
#
# ### Answer
#
# It is the number of *extreme points*, the samples that are no mix of others. Zero needs
# $\mathrm{co}(Z) \supset \mathrm{co}(X)$, and the constraint says the reverse, so the hulls are
# equal and have the same corners.

# %%
corners = X[theory.extreme_points(X)]
assert theory.objective(X, corners) < 1e-12 < theory.objective(X, corners[1:])
print(len(corners), "of", len(X), "samples are extreme")
