"""The physics. Nothing here knows an agent or a socket."""
