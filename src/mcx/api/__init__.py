"""The names that `import mcx` offers. Each gives the same results as its command, and adds only its arguments."""
