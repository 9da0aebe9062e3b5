"""Models of ordered levels, of unordered ones, and of overdispersed counts."""
