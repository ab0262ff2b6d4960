"""The server that wakeline starts for itself when no URL is given."""
