"""The float firmware on an emulated Cortex-M4."""
