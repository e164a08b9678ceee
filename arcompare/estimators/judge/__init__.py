"""An endpoint by its text alone, and the guesses at what it serves that also test its scores."""
