"""How a batch of replicates advances. No engine knows a controller or a particular model."""
