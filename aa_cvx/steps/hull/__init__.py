"""An archetype as a point of the hull: a mix of a few rows, and how those rows are found."""
