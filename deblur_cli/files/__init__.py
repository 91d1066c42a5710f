"""Read and write image files, configs and PSF tables.

`images.py` is the entry for images. It finds a format in the table of `formats.py` and calls its reader or
writer, which exchange a `Document`. `atomic.py` sees that no file is ever left half written.
"""
