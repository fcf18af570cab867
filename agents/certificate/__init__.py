"""The checks that decide whether a gain is certified. They know no solver."""
