"""Loads and references over time: from a table's rows to points, and from points to events."""
