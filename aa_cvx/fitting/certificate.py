"""A released path of `aa_cvx.FitCertificate`, which programs and pickles still name."""

from aa_cvx.certify.certificate import FitCertificate as FitCertificate
