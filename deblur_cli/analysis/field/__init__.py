"""The blur map: a network's estimate of spatially varying blur."""
