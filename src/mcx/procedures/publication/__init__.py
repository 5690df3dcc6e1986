"""Service settings (7.2.2, 7.3.3 to 7.3.5): authorisation, settings and log-off by PUBLISH."""
