"""What other tools wrote: arrays of scores, and files of outputs."""
