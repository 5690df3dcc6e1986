"""Safe XML parsing and XML Schema's simple types, for any document."""
