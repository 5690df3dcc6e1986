"""The protection of a whole SIP message: `protecting` adds it, `verifying` checks it. Cryptography is in `security`."""
