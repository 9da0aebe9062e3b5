"""Domain means, from rows or as published."""
