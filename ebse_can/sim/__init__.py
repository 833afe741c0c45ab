"""The real agent core in virtual time, on a modelled bus, around a modelled plant."""
