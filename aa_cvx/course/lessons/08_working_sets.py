# %% [markdown]
# # 8. Why working sets are exact
#
# An A-step has one weight for every sample, and with a large table that is too many for a general
# solver. Yet nearly all of those weights can be zero. In $d$ dimensions, any point of a hull is a
# mix of at most $d + 1$ of its points, which is Carathéodory's theorem.
#
# So we solve the problem on a few samples, the *working set*, and give all the others the weight
# zero. Those weights are feasible for the whole problem, so the duality gap of lesson 7 applies to
# them. Let $z = X^\top w$ be their mix. The gradient's entries are $g_j = 2 x_j \cdot (z - u)$, and
# $g \cdot w = 2 z \cdot (z - u)$. Therefore
#
# $$
# \mathrm{gap} = \max_j \ 2 (x_j - z) \cdot (u - z).
# $$
#
# We call the term for sample $j$ its *gain*. It is positive if the sample lies beyond the plane
# through $z$ that faces the target. All the gains together cost only one product with the data.
#
# If no gain is positive, the gap is zero and the whole problem is solved. Otherwise we add the
# sample with the largest gain, and solve again. The distance then falls, so no working set can come
# back, and the loop must end. Here it is on 30,000 samples.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, solve, theory
from aa_cvx.course import check

X = theory.sample_disk(n=30_000, random_state=0)
u = np.array([1.0, 0.6])

rows, trail = [0], []
while True:
    weights = solve(SimplexQP(X[rows], u), backend="clarabel", accuracy=1e-10).weights[0]
    z = weights @ X[rows]
    gains = 2 * (X - z) @ (u - z)
    trail.append(z)
    print(f"set of {len(rows)}: distance {np.linalg.norm(u - z):.6f}, gap {gains.max():z.6f}")
    if gains.max() < 1e-8:
        break
    rows.append(gains.argmax())

# %% [markdown]
# The picture rings the samples that were ever in the working set, and follows $z$ from one round to
# the next.

# %%
_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(*X.T, ".", markersize=3, color="lightgray", label="samples")
ax.plot(*X[rows].T, "o", fillstyle="none", markersize=9, label="working set")
ax.plot(*np.transpose(trail), ".-", label="z, round by round")
ax.plot(*u, "k*", markersize=10, label="target")
ax.set_aspect("equal")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# This method is called *column generation*, because each new variable adds a column to the
# problem's matrix $X^\top$. Nothing was approximated. The certificate of the problem with all
# 30,000 weights accepts the answer:

# %%
all_weights = np.zeros(len(X))
all_weights[rows] = weights
SimplexQP(points=X, targets=u).certify(all_weights)

# %% [markdown]
# The library does the same, except that it adds many samples in a round, and keeps each archetype's
# working set from one iteration to the next. `plot_step` and `animate_steps` ring those samples
# unless you pass `working_set=False`, as we did in lessons 3 and 4.
#
# ## Why not keep only the extreme points?
#
# The paper shrinks the A-step in another way. It keeps only the *extreme points*, the samples that
# are not a mix of other samples. That works well in the plane, but in more dimensions nearly every
# sample is extreme. A working set needs only the few samples around the answer.

# %%
rng = np.random.default_rng(seed=0)
for d in 2, 5, 20:
    extreme = theory.extreme_points(rng.normal(size=(300, d)))
    print(f"in {d} dimensions, {len(extreme)} of 300 samples are extreme")

# %% [markdown]
# ## Exercises
#
# ### Exercise 8.1: is this sample extreme?
#
# Decide with one simplex QP whether a sample is extreme. You may assume that no two rows are equal.
# `np.delete` removes a row, and a solution has an `objective`.


# %% tags=["starter"]
def is_extreme(X, row):
    """Return True if X[row] is not a convex mix of the other rows."""
    ...  # Your code goes here.


check("8.1", is_extreme)

# %% [markdown] tags=["answer"]
# A sample is extreme if its distance from the hull of the others is positive. To find all the
# extreme points this way takes $n$ QPs, each as large as the A-step that we hoped to shrink.


# %% tags=["answer"]
def is_extreme(X, row):
    """Return True if X[row] is not a convex mix of the other rows."""
    others = np.delete(X, row, axis=0)
    return solve(SimplexQP(others, X[row]), backend="active-set").objective > 1e-10


check("8.1", is_extreme)

# %% [markdown]
# ### Exercise 8.2: a working set that stays small
#
# Our loop never removes a sample. Change it so that each round drops the samples whose weight has
# fallen to zero, or in practice below `1e-9`. Why must the loop still end?


# %% tags=["starter"]
def lean_working_set(X, u):
    """Return a list of at most d + 1 rows, and their positive weights, for the mix nearest to u."""
    ...  # Your code goes here.


check("8.2", lean_working_set)

# %% [markdown] tags=["answer"]
# Dropping a sample without weight does not move $z$, so the distance still falls in every round,
# and no set can come back. This is the idea of Wolfe's nearest-point method, which is the library's
# backend `active-set`.


# %% tags=["answer"]
def lean_working_set(X, u):
    """Return a list of at most d + 1 rows, and their positive weights, for the mix nearest to u."""
    rows = np.array([0])
    while True:
        weights = solve(SimplexQP(X[rows], u), backend="clarabel", accuracy=1e-10).weights[0]
        rows, weights = rows[weights > 1e-9], weights[weights > 1e-9]
        z = weights @ X[rows]
        gains = 2 * (X - z) @ (u - z)
        if gains.max() < 1e-8:
            return rows, weights
        rows = np.append(rows, gains.argmax())


check("8.2", lean_working_set)
