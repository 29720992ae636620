"""Fuzzy c-means that trims outliers: which rows go, and at what price."""
