"""The log link: a smooth bijection from vectors onto bounded correlation matrices."""
