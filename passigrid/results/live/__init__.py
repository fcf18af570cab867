"""The live view: one page that follows a run folder as it grows. Nothing here writes."""
