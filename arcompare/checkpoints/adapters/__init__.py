"""PEFT adapters on their bases."""
