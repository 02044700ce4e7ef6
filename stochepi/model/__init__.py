"""What is simulated: expressions, transitions and pulses."""
