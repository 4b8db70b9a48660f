"""The front doors, one file per family: they turn keywords into problems."""
