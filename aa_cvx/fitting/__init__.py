"""One descent: its state, the alternating loop, the look-ahead and the joint moves."""
