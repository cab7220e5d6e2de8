"""The screen and the exact solutions. Nothing here knows a kind of event."""
