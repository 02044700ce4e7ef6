"""Who sets the gains. No controller knows a particular engine or model."""
