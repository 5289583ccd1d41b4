"""The ``threedvar`` command and its reports."""
