"""Which descent to finish. `fit` has the plan: starts, swaps, growing subsamples, the finish."""
