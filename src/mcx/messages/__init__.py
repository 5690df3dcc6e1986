"""The typed, immutable values that pass between the layers: messages, findings and traces."""
