"""Where the local optimisers start."""
