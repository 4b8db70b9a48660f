"""What every projection shares: checks, scaling, batching and the failure policy."""
