"""A book: a small population on top of a fitted reference."""
