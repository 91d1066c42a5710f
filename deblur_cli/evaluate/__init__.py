"""Simulation and scores."""
