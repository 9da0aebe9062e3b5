"""Covariance matrices within and between groups."""
