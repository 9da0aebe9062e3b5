"""Weighted distributions: their quantiles, and tests on their ranks."""
