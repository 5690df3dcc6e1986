"""Service authorisation (7.2.1, 7.3.2): a client shows an access token, and the server binds it."""
