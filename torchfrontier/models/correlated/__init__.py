"""Firms' means in the frontier of a model whose effects would absorb them."""
