"""The 5G LDPC decoder's CPU kernel and its tables. They know no framework."""
