"""The parts of `render`: cutting tiles, and taking one from its pixels to its solution."""
