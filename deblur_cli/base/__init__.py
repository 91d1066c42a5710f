"""Errors, limits, and what the machine and the installed package provide."""
