"""A GP over a simulator's outputs. It knows nothing of observations or noise."""
