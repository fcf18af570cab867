"""Other ways to write entries: shorthand, tables and profiles."""
