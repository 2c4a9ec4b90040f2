"""Step 2 of a round: from the fit to draws of its posterior."""
