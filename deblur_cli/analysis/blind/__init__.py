"""Blind deconvolution: estimate the blur from the picture alone."""
