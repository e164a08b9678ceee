"""How weights are held: where, in what precision, and under which wrappers and heads."""
