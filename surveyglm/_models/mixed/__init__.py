"""Two-level models with random slopes, or with a binary or count response."""
