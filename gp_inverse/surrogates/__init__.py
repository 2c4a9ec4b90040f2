"""From runs to an approximate log likelihood."""
