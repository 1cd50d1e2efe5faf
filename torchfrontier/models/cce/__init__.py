"""Common correlated effects (Pesaran 2006)."""
