"""Step 1 of a round: from the runs to a fitted surrogate."""
