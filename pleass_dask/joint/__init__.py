"""The joint model: several markers, effects that bend, counts, or the time to an event."""
