"""The A-steps: one archetype at a time or all at once, each on a working set of rows."""
