"""The B-step and the A-steps of a model on a data set, solved with a backend."""
