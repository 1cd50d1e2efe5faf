"""Files, settings and processes."""
