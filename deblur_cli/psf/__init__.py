"""Kernels: the parametric families, microscope optics, and specs turned into blurs."""
