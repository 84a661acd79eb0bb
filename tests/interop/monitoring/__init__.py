"""The metrics, dashboards, alerts and status page, in the programs that operators read them with."""
