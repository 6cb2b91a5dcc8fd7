"""A small shop with one bug."""
