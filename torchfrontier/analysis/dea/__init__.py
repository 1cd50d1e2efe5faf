"""Data envelopment analysis, from the linear programmes up to the bootstrap."""
