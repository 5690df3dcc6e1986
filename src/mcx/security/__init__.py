"""Access tokens, keys, XML encryption and signatures, MIKEY-SAKKE, and the masking of secrets in text."""
