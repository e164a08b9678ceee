"""The distance from likelihood ratios: of two models, of one side's samples, and of texts."""
