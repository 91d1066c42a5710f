"""One reader and writer for each format, and writing that never leaves half a file."""
