"""The machine: its files, its terminal and its free memory."""
