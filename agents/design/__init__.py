"""From a briefing to a candidate gain. Nothing here may call a design certified."""
