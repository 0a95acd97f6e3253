"""Which descent to finish: starts, subsamples, the race, archetypoids and checkpoints."""
