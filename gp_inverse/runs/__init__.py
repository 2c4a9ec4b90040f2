"""Running simulators, and storing their runs."""
