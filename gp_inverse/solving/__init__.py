"""Joins the learner, a runner and the store."""
