"""Drawing frames. matplotlib is imported on first use."""
