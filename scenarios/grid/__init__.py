"""What a scenario means: its converters, its loads in time, and its power flow."""
