"""What the user states: simulator, prior, observations and noise."""
