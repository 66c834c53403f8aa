"""The cells that bodies may fill."""
