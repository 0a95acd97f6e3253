# %% [markdown]
# # 8. Why working sets are exact
#
# An A-step has a variable for every sample, which is too many for a general solver. Yet its answer
# lies on one face of the hull, and needs at most $d + 1$ samples (Carathéodory's theorem).
#
# So solve on a few samples, the *working set*, and give all the others weight zero. That is a
# feasible point of the whole problem, and the gap of lesson 7 applies to it. With $z = X^\top w$,
#
# $$
# \mathrm{gap} = 2 \max_j \ (u - z) \cdot (x_j - z),
# $$
#
# which costs one product with the data. If it is zero, no sample lies beyond the plane through $z$
# that faces the target, and the whole problem is solved. If not, add the sample that lies furthest
# beyond it. The distance then falls, so no set comes back, and the loop ends.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, solve, theory

X, u = theory.sample_disk(30_000, 0), np.array([1.0, 0.6])

rows, trail = [0], []
while True:
    weights = solve(SimplexQP(X[rows], u), backend="clarabel", accuracy=1e-10).weights[0]
    z = weights @ X[rows]
    gains = 2 * (X - z) @ (u - z)
    trail.append(z)
    print(f"set of {len(rows)}: distance {np.linalg.norm(u - z):.6f}, gap {abs(gains.max()):.6f}")
    if gains.max() < 1e-8:
        break
    rows.append(gains.argmax())

# %%
_, ax = plt.subplots(figsize=(5.6, 4), layout="constrained")
ax.scatter(*X.T, s=1, color="lightgray")
ax.plot(*X[rows].T, "o", fillstyle="none", markersize=9, label="working set")
ax.plot(*np.transpose(trail), ".-", label="z, round by round")
ax.plot(*u, "k*", markersize=10, label="target")
ax.set_aspect("equal")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# This is *column generation*. Nothing was approximated: the certificate of the problem with all
# 30,000 variables accepts the answer.

# %%
everywhere = np.zeros(len(X))
everywhere[rows] = weights
print("optimal among all rows:", SimplexQP(X, u).certify(everywhere).ok)

# %% [markdown]
# The library adds many rows in a round and keeps the sets from one iteration to the next.
#
# ## Exercise
#
# The paper shrinks the A-step by keeping only the extreme points. Why not do that?
#
# ### Answer
#
# It works in the plane, but in more dimensions nearly every sample is extreme. A working set grows
# with the face that the answer lies on, not with the whole hull.

# %%
rng = np.random.default_rng(0)
for d in 2, 5, 20:
    print(f"d = {d}: {len(theory.extreme_points(rng.normal(size=(300, d))))} of 300 are extreme")
