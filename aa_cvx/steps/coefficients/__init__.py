"""The B-step: of nearest points, of entries with curvatures of their own, and under rules."""
