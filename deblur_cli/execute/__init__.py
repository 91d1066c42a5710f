"""Carries a plan out, tile by tile."""
