"""Tests of wakeline's own processes, its HTTP service, its page, its wheel and its manual."""
