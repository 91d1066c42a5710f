"""The tuning page: its server, and what the page may ask of it. The page itself is in `static/`."""
