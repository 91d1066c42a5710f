"""FITS and XISF, and the raw Bayer mosaics that they may hold."""
