"""What every package shares: errors, argument checks, tables, figures and workers."""
