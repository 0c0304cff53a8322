"""What is read off a source: life tables, values and trajectories."""
