"""From a DataFrame to panels: formulas, the calendar, the grid of firms and periods, and reading files."""
