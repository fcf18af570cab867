"""Scenario files: their schema, their loader, the models that they describe, the bundled ones."""
