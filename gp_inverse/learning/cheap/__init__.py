"""A cheap model beside the simulator: running it, and learning how to correct it."""
