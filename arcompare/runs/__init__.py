"""Settings to a stored result: a comparison, a recording, a sweep."""
