"""How far a loop is from trouble: its margins, its noise, and what they should be."""
