# %% [markdown]
# # 2. The B-step
#
# Hold the archetypes still. Each sample then looks for its nearest point in their hull, whatever
# the other samples do. That is the one problem of this course, the *simplex QP*:
#
# $$
# \min_w \ \lVert u - P^\top w \rVert^2
# \quad \text{subject to} \quad w \ge 0, \quad \sum_j w_j = 1.
# $$
#
# The rows of $P$ are the *points*, here the archetypes, and $u$ is the *target*, here a sample.
# In CVXPY it reads as it is written:

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, b_step, solve, theory
from aa_cvx.plots import plot_qp

Z = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
u = np.array([4.0, 2.0])

w = cp.Variable(3)
problem = cp.Problem(cp.Minimize(cp.sum_squares(u - Z.T @ w)), [w >= 0, cp.sum(w) == 1])
problem.solve(solver="CLARABEL")
print("weights:", np.abs(w.value).round(3), " squared distance:", round(problem.value, 3))

# %% [markdown]
# The library has the same problem as an object, which prints as its mathematics (typeset, in a
# notebook). `qp.to_cvxpy()` gives back a problem like ours.

# %%
print(SimplexQP(points=Z, targets=u))

# %% [markdown]
# The *B-step* (the paper calls the coefficients $\mathcal B$) is this problem for every sample.

# %%
X = theory.sample_normal(80, 0, variance=3) + 1.3
qp = b_step(X, Z)
solution = solve(qp, backend="clarabel")
assert solution.certificate.ok

used = (solution.weights > 1e-6).sum(axis=1)
for count, place in (3, "inside"), (2, "on an edge"), (1, "at a corner"):
    print(f"{np.sum(used == count)} samples land {place}")
plot_qp(qp, solution.weights)
plt.show()

# %% [markdown]
# The weights are sparse without any penalty asking for it: a sample outside lands on a face, and
# uses only that face's corners.
#
# ## Exercise
#
# The nearest point $P^\top w$ is unique, because the hull is convex. Is $w$?
#
# ### Answer
#
# Only if the points are affinely independent, which needs $k \le d + 1$. The centre of a square is
# halfway along either diagonal. So compare two solvers by their nearest points or their
# objectives, never by their weights.

# %%
square = SimplexQP([[0, 0], [1, 0], [1, 1], [0, 1]], [0.5, 0.5])
for weights in [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5]:
    print(weights, "is optimal:", square.certify(weights).ok)
