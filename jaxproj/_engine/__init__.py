"""What every family shares: checks, batching, the driver and the derivative."""
