"""The Monte Carlo studies of the change attribution paper."""
