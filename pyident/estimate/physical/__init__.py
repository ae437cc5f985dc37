"""Calibrating a physical model: its parameters and initial states, from measurements."""
