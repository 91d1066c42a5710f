"""Sources, their planes, and what their values mean."""
