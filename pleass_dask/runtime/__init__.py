"""How work runs: the graphs, their progress, the settings and the BLAS threads."""
