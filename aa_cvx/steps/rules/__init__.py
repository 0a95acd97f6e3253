"""Users' rules in the units that solvers see, and the CVXPY programs that hold them."""
