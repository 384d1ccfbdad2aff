"""Mass exchange: weights on a grid under a Dirichlet prior."""
