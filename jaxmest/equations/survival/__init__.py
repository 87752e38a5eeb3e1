"""Times to an event, and outcomes that are censored."""
