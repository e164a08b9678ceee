"""What a model reads beside its tokens, the processor that prepares it, and its decoder's start."""
