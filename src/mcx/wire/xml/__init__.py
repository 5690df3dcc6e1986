"""The XML bodies and documents: info, poc-settings, user profiles and service configurations."""
