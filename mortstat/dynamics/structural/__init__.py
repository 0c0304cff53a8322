"""Processes with parts that are not seen: jumps, and a drift that wanders."""
