"""How an answer is proved: one certifier, behind a fit, `verify` and the cross-check."""
