"""From a fine cover of the rows to groups."""
