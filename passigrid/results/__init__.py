"""Reading a run folder: its record, metrics, export, audit and report."""
