"""The parts of a SimPEG inversion, named as SimPEG's own."""
