"""SIP on real sockets: transport, transactions, the reference peers and the test runner."""
