"""What crosses the wire between an agent and the plant server. Specified in docs/protocol.md."""
