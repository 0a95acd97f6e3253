"""How one block of the objective is solved, bounded and written in CVXPY. See `interfaces`."""
