"""A run in containers: the compose project, and its first and last container."""
