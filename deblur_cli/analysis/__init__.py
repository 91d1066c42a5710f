"""What a picture is: its range, noise, stars and blur."""
