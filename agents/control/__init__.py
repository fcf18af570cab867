"""A gain at work: the law, its monitor, and the saved controller."""
