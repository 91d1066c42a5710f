"""Finding the blur from the picture alone."""
