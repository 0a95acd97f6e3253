"""A released path of `aa_cvx.CrossCheck`, which programs and pickles still name."""

from aa_cvx.certify.cross_check import CrossCheck as CrossCheck
