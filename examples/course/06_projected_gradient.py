# %% [markdown]
# # 6. The simplex, and projected gradient
#
# The simplex QP needs no solver library. Step downhill, return to the simplex, and repeat.
#
# The point of the simplex nearest to a vector $v$ is $w_j = \max(v_j - \theta, 0)$: lower all
# entries by the same amount and cut off at zero, with $\theta$ chosen so that they sum to one.
# If the $r$ largest entries survive, $\theta$ is their sum, less one, over $r$. No other $r$ gives
# more, so we sort and take the largest.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, solve
from aa_cvx.backends import GradientFlow


def project(v):
    sums = np.cumsum(np.sort(v)[::-1])
    theta = np.max((sums - 1) / np.arange(1, len(v) + 1))
    return np.maximum(v - theta, 0)


v = np.array([0.9, 0.5, 0.1])
print(project(v))
assert SimplexQP(np.eye(3), v).certify(project(v)).ok  # It is a simplex QP itself, with P = I.

# %% [markdown]
# The gradient of $f(w) = \lVert u - P^\top w \rVert^2$ is $g = 2P(P^\top w - u)$. It changes at
# most $L = 2 \lVert P \rVert_2^2$ times as fast as $w$ does, so a step of $1/L$ never goes uphill:
#
# $$
# w \leftarrow \Pi_\Delta\big(w - g / L\big).
# $$

# %%
P, u = np.array([[0, 0], [3, 0.5], [0.5, 1.5]]), np.array([1.5, 2.2])
qp, L = SimplexQP(P, u), 2 * np.linalg.norm(P, 2) ** 2

trail = [np.array([1.0, 0.0, 0.0])]
for _ in range(60):
    w = trail[-1]
    trail.append(project(w - 2 * P @ (P.T @ w - u) / L))
print("weights", trail[-1].round(4), "certified:", qp.certify(trail[-1]).ok)

# %% [markdown]
# The backend `projected-gradient` is this loop with momentum. The paper's Algorithm 1, the backend
# `gradient-flow`, looks similar: it follows the gradient flow *exactly* for a time $\tau$ and then
# projects. But it stops in the wrong place.

# %%
_, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
ax.fill(*P.T, color="whitesmoke", edgecolor="gray")
ax.plot(*(np.array(trail) @ P).T, ".-", label="projected gradient")
ax.plot(*u, "k*", markersize=10, label="target")
for tau in 0.5, 0.1, 0.02:
    flow = solve(qp, backend=GradientFlow(tau=tau), accuracy=1e-9)
    excess = flow.objective - qp.objective(trail[-1])
    print(f"τ = {tau}: {excess:.4f} above the minimum, certified: {flow.certificate.ok}")
    ax.plot(*(flow.weights @ P).T, "x", markersize=9, label=f"Algorithm 1, τ = {tau}")
ax.set_aspect("equal")
ax.legend(frameon=False, fontsize="small")
plt.show()

# %% [markdown]
# At a minimiser, $-g$ points straight out of the simplex, so the projection undoes any step along
# it. The flow curves away from $-g$, by a term of order $\tau^2$, and the projection does not undo
# that. An algorithm that has stopped moving has not thereby solved the problem; the next lesson
# shows how to tell.
#
# ## Exercise
#
# Why not project by clipping the negative entries and dividing by the sum?
#
# ### Answer
#
# That gives a point of the simplex, but not the nearest one, and so the loop would again stop at
# the wrong place.

# %%
clipped = np.maximum(v, 0) / np.maximum(v, 0).sum()
print(f"distance {np.linalg.norm(v - clipped):.3f}, against {np.linalg.norm(v - project(v)):.3f}")
