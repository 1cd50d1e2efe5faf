"""Results as text, files, figures and reports."""
