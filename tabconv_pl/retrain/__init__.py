"""Distillation of a table model from its original, without the loop: that is in the callbacks."""
