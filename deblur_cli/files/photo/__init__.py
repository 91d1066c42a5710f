"""The formats of cameras and browsers."""
