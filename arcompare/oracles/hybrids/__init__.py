"""Two language models of one architecture, and the models that mix their parts."""
