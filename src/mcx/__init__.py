"""Service authorisation and migration in 3GPP Mission Critical services, as running state machines."""
