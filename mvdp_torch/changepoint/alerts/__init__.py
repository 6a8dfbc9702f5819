"""Alerts: from the steps that the monitor finds rare, and the changes that become sure, to one report an event."""
