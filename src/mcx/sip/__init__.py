"""SIP and MIME syntax, with no word of Mission Critical."""
