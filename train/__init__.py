"""Training with Lightning, behind the `risfdd-train` command."""
