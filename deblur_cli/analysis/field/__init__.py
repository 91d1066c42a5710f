"""Blur that differs across the frame."""
