"""From estimates to the future: means, covariances and simulated paths, on plain arrays."""
