"""The parts of a `Design`: each unit's result, the verdict, and the simulation behind it."""
