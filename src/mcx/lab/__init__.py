"""A deployment of systems and users, its nodes, and the simulator that runs scenarios on it."""
