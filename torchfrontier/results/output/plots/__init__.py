"""Figures of results. Each function draws one from tables, and none touches pyplot or its settings."""
