"""The path from which users' own models import `declare`."""

from mortstat.fitting.declaration import Declaration, declare

__all__ = ["Declaration", "declare"]
