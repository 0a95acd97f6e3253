"""How good a fit is: against other fits, a fresh search, and the floors that can be proved."""
