"""Step 3 of a round: where to run next."""
