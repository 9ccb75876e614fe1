"""Runs that go on and on: rows and state that advance together, and readings from an MQTT broker."""
