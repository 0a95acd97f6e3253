"""A released path of `aa_cvx.Verification`, which programs and pickles still name."""

from aa_cvx.certify.verdict import Verification as Verification
