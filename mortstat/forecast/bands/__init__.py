"""Bands, fans, pointwise intervals and joint regions."""
