"""The plant server. It stands for the world: it holds all the physics, and no gain."""
