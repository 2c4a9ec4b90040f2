"""Waste-free, adaptively tempered sequential Monte Carlo, batched in torch."""
