"""The check of a forecast against the past that it is meant to continue."""
