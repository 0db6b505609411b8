"""Path files."""
