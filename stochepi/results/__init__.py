"""Tables, statistics, plots and storage."""
