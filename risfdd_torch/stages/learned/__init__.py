"""Trainable feedback."""
