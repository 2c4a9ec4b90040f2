"""The GPyTorch extension: distributions, the likelihood, models, and their fitting."""
