"""The one search method, its starts, and derivatives through its optimum."""
