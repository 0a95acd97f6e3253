# %% [markdown]
# # 1. What is an archetype?
#
# Clustering describes data by its typical members. Archetypal analysis describes it by its extreme
# ones, the *archetypes*, and writes every sample as a blend of them.
#
# A *convex mix* of the points $z_1, \dots, z_k$ is a weighted average $\sum_l w_l z_l$, whose
# weights $w_l$ are not negative and sum to one. The set of all such weights is called the
# *simplex*. The set of all the mixes is the points' *convex hull*, or *hull* for short. The hull of
# three points in the plane is a triangle.
#
# Our data is a matrix $X$. Its $n$ rows are the samples $x_1, \dots, x_n$, and each has $d$
# columns. The $k$ archetypes are the rows of a matrix $Z$, and we write $\mathrm{co}(Z)$ for their
# hull. We want the archetypes whose hull comes closest to the samples:
#
# $$
# \min_Z \ \frac1n \sum_i \mathrm{dist}^2\big(x_i, \mathrm{co}(Z)\big)
# \quad \text{subject to} \quad z_1, \dots, z_k \in \mathrm{co}(X).
# $$
#
# This mean squared distance is the *objective*. A sample inside the archetypes' hull adds nothing
# to it. The constraint keeps the archetypes believable, because each must itself be a mix of
# samples. Without the constraint, any huge triangle would be perfect.
#
# Let us make 150 noisy mixes of three corners, and fit one, two and three archetypes to them. The
# argument `random_state` only fixes the random choices, so that you get the same picture.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, select_k, theory
from aa_cvx.course import check

rng = np.random.default_rng(seed=0)
corners = np.array([[0, 0], [4, 0.5], [1.5, 3]])
random_weights = rng.dirichlet([0.7, 0.7, 0.7], size=150)
X = random_weights @ corners + rng.normal(scale=0.2, size=(150, 2))

figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), sharex=True, sharey=True, layout="constrained")
for k, ax in zip([1, 2, 3], axes, strict=True):
    model = ArchetypalAnalysis(n_archetypes=k, random_state=0).fit(X)
    Z, nearest = model.archetypes_, model.coefficients_ @ model.archetypes_
    lines = ax.plot(*np.stack([X.T, nearest.T], axis=1), color="orange", linewidth=0.6)
    dots = ax.plot(*X.T, ".", markersize=4)
    hull = ax.plot(*np.vstack([Z, Z[0]]).T, "D-", color="firebrick")
    ax.set(aspect="equal", title=f"k = {k}: objective {model.objective_:.3f}")
labels = ["samples", "archetypes and their hull", "from a sample to the hull"]
figure.legend([dots[0], hull[0], lines[0]], labels, loc="outside lower center", ncols=3)
plt.show()

# %% [markdown]
# The objective is the mean squared length of the orange lines. A single archetype is the data's
# mean, two archetypes span its long axis, and three find the corners that it was made from.
#
# `to_frame` gives the archetypes of the last fit as a table. Tables call them A1, A2 and A3, and in
# code they are the rows 0, 1 and 2 of `model.archetypes_`. Had `X` been a pandas DataFrame, the
# columns would have its names.

# %%
model.to_frame().round(2)

# %% [markdown]
# ## Two sets of weights
#
# A fit gives two matrices of weights, and every row of each lies in the simplex.
#
# - The *coefficients* $W$, or `coefficients_`, have the shape $n \times k$. Row $i$ mixes the
#   archetypes to give the point of their hull that is nearest to sample $i$.
# - The matrix $C$, or `arch_coefficients_`, has the shape $k \times n$. Row $l$ mixes the samples
#   to give archetype $l$, so $Z = CX$.

# %%
W, C = model.coefficients_, model.arch_coefficients_
print("sample 0:        ", X[0].round(2))
print("its coefficients:", W[0].round(2))
print("their mix:       ", (W[0] @ Z).round(2))
print("Z equals CX:     ", np.allclose(Z, C @ X))

# %% [markdown]
# In these terms the objective is $\frac1n \lVert X - WCX \rVert^2$, where the squared norm of a
# matrix is the sum of its squared entries. The product of two unknowns makes the problem
# non-convex. But if we hold either of them fixed, it is a convex problem in the other, so we solve
# for them in turn. The next two lessons are about those two steps.
#
# ## How many archetypes?
#
# More archetypes never fit worse, so the objective alone cannot choose $k$. `select_k` leaves some
# rows out of each fit, and measures their distance from the hull. It suggests the $k$ after which
# this *held-out error* stops falling quickly. The table also has a ceiling from principal component
# analysis (PCA): $k$ archetypes span a flat of $k - 1$ dimensions, and PCA finds the best such
# flat. A fit is *certified* when neither step can improve it, which lesson 7 makes precise.

# %%
# Leave out each third of the rows in turn, and make one attempt at each fit.
select_k(X, ks=[1, 2, 3, 4], n_folds=3, n_init=1, random_state=0)

# %% [markdown]
# ## Exercises
#
# Write your code in place of the three dots, and run the cell. Its last line tries your answer on
# several cases, and tells you what it found.
#
# ### Exercise 1.1: the simplex
#
# Write a function that says whether a vector of weights lies in the simplex. Computed weights are
# never exact, so forgive errors of up to `1e-8`.


# %% tags=["starter"]
def in_simplex(w):
    """Return True if the vector w holds the weights of a convex mix."""
    ...  # Your code goes here.


check("1.1", in_simplex)

# %% [markdown] tags=["answer"]
# There are two conditions, and each needs the tolerance. In floating point, `0.7 + 0.2 + 0.1` is
# not exactly one.


# %% tags=["answer"]
def in_simplex(w):
    """Return True if the vector w holds the weights of a convex mix."""
    return w.min() >= -1e-8 and abs(w.sum() - 1) <= 1e-8


check("1.1", in_simplex)

# %% [markdown]
# ### Exercise 1.2: the objective
#
# Compute the objective from the samples $X$, the coefficients $W$ and the archetypes $Z$.


# %% tags=["starter"]
def objective(X, W, Z):
    """Return the mean squared distance from the samples to their mixes."""
    ...  # Your code goes here.


check("1.2", objective)

# %% [markdown] tags=["answer"]
# Row $i$ of $WZ$ is the mix for sample $i$. We add up all the squared differences, and divide by
# the number of samples.


# %% tags=["answer"]
def objective(X, W, Z):
    """Return the mean squared distance from the samples to their mixes."""
    return np.square(X - W @ Z).sum() / len(X)


check("1.2", objective)

# %% [markdown]
# ### Exercise 1.3: a perfect fit
#
# With enough archetypes the objective is zero. For data in the plane, return as few archetypes as
# possible that achieve this. Draw a picture first, and then look at `scipy.spatial.ConvexHull`.


# %% tags=["starter"]
def perfect_archetypes(X):
    """Return the fewest archetypes, one in each row, whose objective is zero."""
    ...  # Your code goes here.


check("1.3", perfect_archetypes)

# %% [markdown] tags=["answer"]
# The objective is zero only if the archetypes' hull contains the data's. The constraint says the
# reverse, so the two hulls are equal and have the same corners. Those corners are the *extreme
# points*, the samples that are not a mix of other samples. `theory.extreme_points` finds them in
# any dimension, and `ConvexHull(X).vertices` gives the same rows here.


# %% tags=["answer"]
def perfect_archetypes(X):
    """Return the fewest archetypes, one in each row, whose objective is zero."""
    return X[theory.extreme_points(X)]


check("1.3", perfect_archetypes)
