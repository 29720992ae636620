"""Probability accumulation: one partition from many."""
