"""The formats of microscopes, and the OME metadata that describe them."""
