"""A traced function of one run, written as C for a thread of a GPU.

Every array becomes scalars, which live in registers, and JAX's loops and branches become C's own.
The same text compiles as C++ on a host, so its numbers can be tested with no GPU.
"""
