"""Questions that take many fits: which k, how certain, and which backend."""
