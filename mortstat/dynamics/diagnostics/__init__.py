"""Choosing and checking a process: Tiao–Box matrices, unit-root tests and residual tests."""
