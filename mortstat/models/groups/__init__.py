"""Several populations at once: Li-Lee and its kin, and separate fits forecast together."""
