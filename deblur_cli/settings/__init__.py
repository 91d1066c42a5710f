"""Validated options. Nothing here imports NumPy, so `--help` stays quick."""
