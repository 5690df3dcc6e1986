"""SIP on real sockets: transport, transactions and the reference peers."""
