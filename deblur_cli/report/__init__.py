"""Results for people: JSON and CSV, contact sheets, plots and the HTML page."""
