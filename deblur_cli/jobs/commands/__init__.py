"""One small object for each command."""
