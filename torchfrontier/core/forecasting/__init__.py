"""A fitted model on rows that it has not seen: their scores, and the distribution of their responses."""
