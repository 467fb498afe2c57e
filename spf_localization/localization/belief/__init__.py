"""Belief stage: which place, if any, is the right one."""
