"""Tables of proportions, from rows or as published."""
