"""The design for the `degree` and `paper` certificates, on the LM model."""
