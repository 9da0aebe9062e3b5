"""Tables for a paper, and their export."""
