"""One or two filtered legs, as integrals over a table of sharp correlators."""
