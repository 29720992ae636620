"""The public classes, one in each file. Pickles name these modules, so they keep their paths."""
