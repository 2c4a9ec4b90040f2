"""Step 4 of a round: how far the posterior can be trusted, and whether to stop."""
