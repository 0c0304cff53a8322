"""The second step: from a sheet of cells to what it counts, as frames of ages by years."""
