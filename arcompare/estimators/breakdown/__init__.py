"""Where the distance lies: in which groups of prompts, which prompts and which layers."""
