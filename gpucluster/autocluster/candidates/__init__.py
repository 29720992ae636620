"""The proposers. Each returns a population of partitions of the sample, as ``(P, n)`` labels."""
