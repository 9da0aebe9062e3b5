"""Seeded properties of hostile data. The tests run a few draws of each, and benchmarks.properties many."""
