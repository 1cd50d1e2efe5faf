"""Monte Carlo studies and the bootstrap: seeded draws, fitted in batches."""
