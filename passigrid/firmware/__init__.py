"""A certified controller as C source, for the converter's own processor."""
