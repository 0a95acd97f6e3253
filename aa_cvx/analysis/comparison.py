"""A released path of the names in `aa_cvx.compare`."""

from aa_cvx.compare import *  # noqa: F403
