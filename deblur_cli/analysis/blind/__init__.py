"""BlurEstimate the blur from the picture alone."""
