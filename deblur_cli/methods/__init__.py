"""The methods, one to a file; the registry that names them; and the driver that runs them."""
