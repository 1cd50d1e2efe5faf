"""From a fit to labelled tables and summaries."""
