"""Tests of the domain and the projections. They use no server and start no process."""
