"""Missing entries: move the given ones least, then maximise the determinant."""
