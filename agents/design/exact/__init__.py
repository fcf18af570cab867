"""The design for the `exact` certificate."""
