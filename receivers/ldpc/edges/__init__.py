"""Propagates beliefs on any list of edges, in LLRs, with a codeword in each lane of a vector.

It has every rule of Sionna's and its state, and runs all iterations as Sionna does. The kernel of
`ldpc.cpu` is faster where it serves, since each of its codewords can stop alone.
"""
