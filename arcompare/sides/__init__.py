"""The kinds of model that can be compared. Each is a file that answers for itself."""
