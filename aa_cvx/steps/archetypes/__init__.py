"""The A-steps: one archetype at a time, or all at once."""
