"""What can be asked of a pair. Each measure is a module here, and a row in table.py."""
