"""The ``threedvar`` command, tables of readings, and reports."""
