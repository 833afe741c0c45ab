"""What goes on the wire: messages, their IDs and timing, the DBC and the codec."""
