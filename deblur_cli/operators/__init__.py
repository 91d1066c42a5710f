"""Matrix-free linear operators on arrays of (channels, *space), each with an exact adjoint."""
