"""Arrays in, results out. Nothing here prints or writes."""
