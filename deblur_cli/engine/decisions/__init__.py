"""The parts of `decide`, one kind of decision to a file."""
