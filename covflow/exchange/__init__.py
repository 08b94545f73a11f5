"""The files of other programs: pycorr, Corrfunc and FCFC, and plain tables of ξ."""
