"""Rebuilds the weights of the `learned` method: `python -m training`."""
