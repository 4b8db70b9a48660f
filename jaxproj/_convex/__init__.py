"""The nearest point in any intersection of convex sets."""
