"""The alternating fit, from passes over the data to the certificate of the result."""
